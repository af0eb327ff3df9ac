// Choosing among the instruction sets that the kernels were compiled for.
#include <stdexcept>

#include "solvers/interface.hpp"

#ifdef NDTORCH_X86
#include <xsimd/config/xsimd_cpuid.hpp>
#endif

namespace ndtorch {

namespace baseline {
const Kernels& kernels();
}
namespace avx2 {
const Kernels& kernels();
}
namespace avx512 {
const Kernels& kernels();
}

namespace {

struct Choice {
    std::string name;
    const Kernels& (*kernels)();
};

std::vector<Choice> choices() {
#if defined(__aarch64__) || defined(_M_ARM64)
    std::vector<Choice> found{{"neon", baseline::kernels}};
#else
    std::vector<Choice> found{{"baseline", baseline::kernels}};
#endif
#ifdef NDTORCH_X86
    const auto processor = xsimd::available_architectures();
    if (processor.has(xsimd::fma3<xsimd::avx2>{})) {
        found.push_back({"avx2", avx2::kernels});
    }
    if (processor.has(xsimd::avx512bw{}) && processor.has(xsimd::avx512dq{}) && processor.has(xsimd::avx512cd{})) {
        found.push_back({"avx512", avx512::kernels});
    }
#endif
    return found;
}

}  // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const Choice& choice : choices()) {
        names.push_back(choice.name);
    }
    return names;
}

const Kernels& kernels_for(const std::string& instruction_set) {
    for (const Choice& choice : choices()) {
        if (choice.name == instruction_set) {
            return choice.kernels();
        }
    }
    throw std::invalid_argument("this processor cannot run the instruction set " + instruction_set);
}

}  // namespace ndtorch
