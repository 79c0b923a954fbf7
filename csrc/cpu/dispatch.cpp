// Picks among the instruction sets at run time.
#include <stdexcept>

#include "kernels.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif
#if defined(__linux__)
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace onlinespec::cpu {

namespace portable {
extern const Kernels table;
}
namespace avx2 {
extern const Kernels table;
Task packed_linear_vnni(const PackedArgs&);
Task grouped_linear_vnni(const GroupedArgs&);
}  // namespace avx2
namespace avx512 {
extern const Kernels table;
Task linear_amx(const LinearArgs&);
Task tree_attention_amx(const AttentionArgs&);
Task packed_linear_vnni(const PackedArgs&);
Task packed_linear_amx(const PackedArgs&);
Task grouped_linear_vnni(const GroupedArgs&);
Task grouped_linear_amx(const GroupedArgs&);
}  // namespace avx512

namespace {

#if defined(__x86_64__) && !defined(ONLINESPEC_EMULATE)
bool has_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

bool has_vnni() { return __builtin_cpu_supports("avx512vnni"); }

bool has_avx_vnni() {
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && eax >= 1 &&
         __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) && eax & 1u << 4;
}

bool has_amx() {
#if defined(__linux__)
  constexpr unsigned kTileInt8AndBf16 = 1u << 24 | 1u << 25 | 1u << 22;
  constexpr int kRequestPermission = 0x1023, kTileData = 18;  // Linux enables tiles per process, on request
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (edx & kTileInt8AndBf16) == kTileInt8AndBf16 &&
         syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
#else
  return false;
#endif
}
#elif defined(__x86_64__)
bool has_avx512() { return true; }
bool has_vnni() { return false; }  // so that both forms are tested: "amx" has it in any case
bool has_avx_vnni() { return true; }
bool has_amx() { return true; }
#endif

std::vector<std::string> detect() {
  std::vector<std::string> names;
#if defined(__x86_64__)
  if (has_avx512() && has_amx()) names.push_back("amx");
  if (has_avx512()) names.push_back("avx512");
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && has_avx_vnni()) names.push_back("avx-vnni");
  if (has_avx2) names.push_back("avx2");
#endif
  names.push_back("portable");
  return names;
}

}  // namespace

const std::vector<std::string>& instruction_sets() {
  static const std::vector<std::string> names = detect();
  return names;
}

const Kernels& kernels_for(const std::string& name) {
  const auto& names = instruction_sets();
  if (std::find(names.begin(), names.end(), name) == names.end())
    throw std::invalid_argument("this processor does not offer the instruction set '" + name + "'");
#if defined(__x86_64__)
  static const Kernels avx512 = [] {
    Kernels table = avx512::table;
    if (has_vnni())
      table.packed_linear = avx512::packed_linear_vnni, table.grouped_linear = avx512::grouped_linear_vnni;
    return table;
  }();
  static const Kernels amx = [] {
    Kernels table = avx512::table;
    table.packed_linear = avx512::packed_linear_amx;
    table.grouped_linear = avx512::grouped_linear_amx;
    table.linear = avx512::linear_amx;
    table.tree_attention = avx512::tree_attention_amx;
    return table;
  }();
  static const Kernels avx_vnni = [] {
    Kernels table = avx2::table;
    table.packed_linear = avx2::packed_linear_vnni, table.grouped_linear = avx2::grouped_linear_vnni;
    return table;
  }();
  if (name == "amx") return amx;
  if (name == "avx512") return avx512;
  if (name == "avx-vnni") return avx_vnni;
  if (name == "avx2") return avx2::table;
#endif
  return portable::table;
}

}  // namespace onlinespec::cpu
