// Turns Python buffers into Views. Every size that a kernel relies on is checked here.
#pragma once

#include <pybind11/pybind11.h>

#include <initializer_list>
#include <optional>
#include <string>
#include <vector>

#include "view.h"

namespace onlinespec {

namespace py = pybind11;

using Array = const py::object&;
constexpr DType f32 = DType::f32, i64 = DType::i64;
constexpr int64_t any = -1;  // in a shape
constexpr std::optional<DType> kAnyFloat = std::nullopt;
using Shape = std::initializer_list<int64_t>;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

// Holds the buffers that it has checked, so that their memory outlives the Views.
class Buffers {
 public:
  View read(const char* name, const py::object& object, std::optional<DType> dtype, Shape shape) {
    return check(name, object, dtype, shape, false);
  }
  View write(const char* name, const py::object& object, std::optional<DType> dtype, Shape shape) {
    return check(name, object, dtype, shape, true);
  }
  View maybe_read(const char* name, const py::object& object, std::optional<DType> dtype, Shape shape) {
    return object.is_none() ? View{} : read(name, object, dtype, shape);
  }
  View maybe_write(const char* name, const py::object& object, std::optional<DType> dtype, Shape shape) {
    return object.is_none() ? View{} : write(name, object, dtype, shape);
  }

 private:
  // The buffer protocol has no bfloat16: it travels as uint16.
  static std::optional<DType> dtype_of(const py::buffer_info& info) {
    if (info.format == "f" && info.itemsize == 4) return DType::f32;
    if (info.format == "e" && info.itemsize == 2) return DType::f16;
    if (info.format == "H" && info.itemsize == 2) return DType::bf16;
    if ((info.format == "l" || info.format == "q") && info.itemsize == 8) return DType::i64;
    if (info.format == "B" && info.itemsize == 1) return DType::u8;
    return std::nullopt;
  }

  View check(const char* name, const py::object& object, std::optional<DType> dtype, Shape shape, bool writable) {
    const auto refuse = [&](const std::string& reason) { throw py::value_error(name + (" " + reason)); };
    py::buffer_info info = py::buffer(object).request(writable);
    const std::optional<DType> found = dtype_of(info);
    if (!found || (dtype ? *found != *dtype : *found == DType::i64 || *found == DType::u8))
      refuse("has the wrong dtype");
    if (info.ndim != py::ssize_t(shape.size())) refuse("must have " + std::to_string(shape.size()) + " dimensions");
    View view{static_cast<char*>(info.ptr), *found, int(info.ndim)};
    double items = 1;
    for (int axis = 0; axis < view.ndim; ++axis) {
      const int64_t size = view.shape[axis] = info.shape[axis], expected = shape.begin()[axis];
      if (expected != any && size != expected)
        refuse("has size " + std::to_string(size) + " in dimension " + std::to_string(axis) + ", not " +
               std::to_string(expected));
      // Kernels keep positions in 32 bits and products of sizes in 64.
      if (size < 1 || size > INT32_MAX - 1024 || (items *= size) > 0x1p48) refuse("is empty or too large");
      view.stride[axis] = size == 1 && axis == view.ndim - 1 ? info.itemsize : info.strides[axis];
      if (view.stride[axis] % info.itemsize) refuse("is misaligned");
    }
    if (reinterpret_cast<uintptr_t>(info.ptr) % info.itemsize) refuse("is misaligned");
    if (view.stride[view.ndim - 1] != info.itemsize) refuse("must be contiguous in its last dimension");
    held_.push_back(std::move(info));
    return view;
  }

  std::vector<py::buffer_info> held_;
};

}  // namespace onlinespec
