// Picks among the instruction sets at run time.
#include <stdexcept>

#include "kernels.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif
#if defined(__linux__)
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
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
namespace neon {
extern const Kernels table;
Task linear_bfmmla(const LinearArgs&);
Task packed_linear_sdot(const PackedArgs&);
Task packed_linear_smmla(const PackedArgs&);
Task grouped_linear_sdot(const GroupedArgs&);
Task grouped_linear_smmla(const GroupedArgs&);
}  // namespace neon

namespace {

struct InstructionSet {
  std::string name;
  Kernels kernels;
};

[[maybe_unused]] Kernels with_packed(Kernels table, decltype(Kernels::packed_linear) packed_linear,
                                     decltype(Kernels::grouped_linear) grouped_linear) {
  table.packed_linear = packed_linear, table.grouped_linear = grouped_linear;
  return table;
}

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
#elif defined(__aarch64__) && defined(__APPLE__)
bool has_feature(const char* name) {
  int value = 0;
  size_t size = sizeof value;
  return sysctlbyname(name, &value, &size, nullptr, 0) == 0 && value;
}

bool has_dotprod() { return true; }  // since the M1
bool has_i8mm() { return has_feature("hw.optional.arm.FEAT_I8MM"); }
bool has_bf16() { return has_feature("hw.optional.arm.FEAT_BF16"); }
#elif defined(__aarch64__) && defined(__linux__)
// The bits are those of asm/hwcap.h, which lacks the last two where it is old.
bool has_dotprod() { return getauxval(AT_HWCAP) & 1 << 20; }
bool has_i8mm() { return getauxval(AT_HWCAP2) & 1 << 13; }
bool has_bf16() { return getauxval(AT_HWCAP2) & 1 << 14; }
#elif defined(__aarch64__)
bool has_dotprod() { return false; }
bool has_i8mm() { return false; }
bool has_bf16() { return false; }
#endif

// Best first.
std::vector<InstructionSet> detect() {
  std::vector<InstructionSet> sets;
#if defined(__x86_64__)
  if (has_avx512() && has_amx()) {
    Kernels amx = with_packed(avx512::table, avx512::packed_linear_amx, avx512::grouped_linear_amx);
    amx.linear = avx512::linear_amx, amx.tree_attention = avx512::tree_attention_amx;
    sets.push_back({"amx", amx});
  }
  if (has_avx512()) {
    const Kernels vnni = with_packed(avx512::table, avx512::packed_linear_vnni, avx512::grouped_linear_vnni);
    sets.push_back({"avx512", has_vnni() ? vnni : avx512::table});
  }
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && has_avx_vnni())
    sets.push_back({"avx-vnni", with_packed(avx2::table, avx2::packed_linear_vnni, avx2::grouped_linear_vnni)});
  if (has_avx2) sets.push_back({"avx2", avx2::table});
#elif defined(__aarch64__)
  if (has_dotprod() && has_i8mm()) {
    Kernels table = with_packed(neon::table, neon::packed_linear_smmla, neon::grouped_linear_smmla);
    sets.push_back({"i8mm", table});
    table.linear = neon::linear_bfmmla;
    if (has_bf16()) sets.insert(sets.begin(), {"bf16", table});
#if defined(__APPLE__)
    std::reverse(sets.begin(), sets.end());  // docs/platforms.md says why bfmmla is not the default there
#endif
  }
  if (has_dotprod())
    sets.push_back({"dotprod", with_packed(neon::table, neon::packed_linear_sdot, neon::grouped_linear_sdot)});
  sets.push_back({"neon", neon::table});
#endif
  sets.push_back({"portable", portable::table});
  return sets;
}

const std::vector<InstructionSet>& available() {
  static const std::vector<InstructionSet> sets = detect();
  return sets;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const InstructionSet& each : available()) names.push_back(each.name);
  return names;
}

const Kernels& kernels_for(const std::string& name) {
  for (const InstructionSet& each : available())
    if (each.name == name) return each.kernels;
  throw std::invalid_argument("this processor does not offer the instruction set '" + name + "'");
}

}  // namespace onlinespec::cpu
