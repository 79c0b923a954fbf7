// The classes with which a pretrained drafter grows its trees. The GIL makes them safe to share between threads.
#include <pybind11/stl.h>

#include "../drafter_bindings.h"
#include "tree_search.h"

namespace onlinespec {

void bind_search(py::module_& module) {
  module.attr("LIKELIEST") = Likeliest::kCount;
  module.attr("SPARE_SLOT") = TreeSearch::kSpareSlot;

  py::enum_<StepKind>(module, "StepKind")
      .value("children", StepKind::children)
      .value("paths", StepKind::paths)
      .value("tree", StepKind::tree)
      .value("block", StepKind::block);

  py::class_<Judge>(module, "Judge").def(py::init()).def("dump", &Judge::dump).def("load", &Judge::load);

  using Start = std::tuple<int64_t, std::vector<int32_t>, float, int64_t, int64_t>;
  py::class_<TreeSearch>(module, "TreeSearch")
      .def(py::init<const NgramIndex&, Judge&, StepKind>(), py::keep_alive<1, 2>(), py::keep_alive<1, 3>())
      .def("begin",
           [](TreeSearch& search, const std::vector<Start>& rows, int64_t nodes, int64_t depth,
              const std::vector<float>& prices) {
             std::vector<TreeSearch::Start> starts;
             for (const auto& [text, unread, temperature, seed, position] : rows)
               starts.push_back({text, unread, temperature, uint64_t(seed), uint64_t(position)});
             search.begin(starts, {nodes, depth, prices});
           })
      .def("choose", &TreeSearch::choose)
      .def("stage",
           [](TreeSearch& search, Array tokens, Array ancestors, Array slots, Array parent_slots) {
             Buffers buffers;
             const View first = buffers.write("tokens", tokens, i64, {any, any});
             const Shape shape = {first.shape[0], first.shape[1]};
             search.stage({first, buffers.write("ancestors", ancestors, i64, shape),
                           buffers.write("slots", slots, i64, shape),
                           buffers.write("parent_slots", parent_slots, i64, shape)});
           })
      .def("score",
           [](TreeSearch& search, Array likeliest, int64_t vocabulary) {
             Buffers buffers;
             const View results = buffers.read("likeliest", likeliest, f32, {any, any, any});
             require(results.shape[0] >= int64_t(search.rows()), "the step has fewer rows than there are texts");
             search.score(results, vocabulary);
           })
      .def("propose",
           [](TreeSearch& search, Array tokens, Array parents, Array probabilities) {
             Buffers buffers;
             search.propose(tree_views(buffers, tokens, parents, probabilities, search.rows()));
           })
      .def("finish", &TreeSearch::finish)
      .def("drop", &TreeSearch::drop);
}

}  // namespace onlinespec
