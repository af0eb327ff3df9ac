// A stand-in "cuda" device for a CPU build of torch. Tensors have the real CUDA dispatch key, so torch's own C++
// refuses what it refuses on CUDA. Each operator that has a CUDA kernel runs its CPU kernel on the same memory.
#include <ATen/SparseCsrTensorImpl.h>
#include <ATen/SparseTensorImpl.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <torch/library.h>

#include <cstring>
#include <unordered_map>

using namespace c10;

namespace {

constexpr DeviceIndex device_count = 2;
thread_local DeviceIndex current = 0;

struct Guard final : impl::NoOpDeviceGuardImpl<DeviceType::CUDA> {
    Device exchangeDevice(Device device) const override { return {kCUDA, std::exchange(current, device.index())}; }
    Device getDevice() const override { return {kCUDA, current}; }
    void setDevice(Device device) const override { current = device.index(); }
    void uncheckedSetDevice(Device device) const noexcept override { current = device.index(); }
    Stream getStream(Device device) const noexcept override { return Stream(Stream::DEFAULT, device); }
    Stream getDefaultStream(Device device) const override { return getStream(device); }
    Stream exchangeStream(Stream stream) const noexcept override { return stream; }
    DeviceIndex deviceCount() const noexcept override { return device_count; }
    void record(void** /*event*/, const Stream& /*on*/, DeviceIndex /*at*/, EventFlag /*flag*/) const override {}
    void block(void* /*event*/, const Stream& /*on*/) const override {}
    bool queryEvent(void* /*event*/) const override { return true; }
    bool isStreamCapturing(const Stream& /*stream*/) const override { return false; }
};

struct OpenTensor : TensorImpl {
    using TensorImpl::device_opt_;
};

// Say that a tensor and its storage live on another device. No memory moves.
void retag(const at::Tensor& tensor, Device device) {
    std::vector<at::Tensor> parts{tensor};
    TensorImpl* whole = tensor.unsafeGetTensorImpl();
    if (whole->is_sparse()) {
        const auto* sparse = static_cast<at::SparseTensorImpl*>(whole);
        parts.insert(parts.end(), {sparse->indices(), sparse->values()});
    } else if (whole->is_sparse_compressed()) {
        const auto* sparse = static_cast<at::SparseCsrTensorImpl*>(whole);
        parts.insert(parts.end(), {sparse->compressed_indices(), sparse->plain_indices(), sparse->values()});
    }
    for (const at::Tensor& part : parts) {
        TensorImpl* own = part.unsafeGetTensorImpl();
        own->_change_backend_component_keys(device);
        own->*(&OpenTensor::device_opt_) = device;
        if (own->has_storage()) {
            own->unsafe_storage().unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(device);
        }
    }
}

enum Kind : std::uint8_t { kernel, blocking_upload, upload, download, awaited_kernel };

struct Record {
    int64_t operation = 0;
    int64_t kind = kernel;
    int64_t bytes = 0;
    int64_t float64_bytes = 0;

    void count(const at::Tensor& tensor) {
        const size_t size = tensor.layout() == kStrided ? std::min(tensor.nbytes(), tensor.storage().nbytes()) : 0;
        bytes += static_cast<int64_t>(size);
        float64_bytes += tensor.scalar_type() == kDouble ? static_cast<int64_t>(size) : 0;
    }
};

std::vector<Record> events;
bool is_tracing = false;

// As `Flag` in build.py.
enum Flag : std::uint8_t {
    takes_host_scalars = 1,
    indexes = 2,
    copies = 4,
    uses_blas = 8,
    waits = 16,
    divides = 32,
    allocates = 64,
};

// Calls `visit(tensor, is_in_a_list)` for each tensor in a value.
template <class Visit>
void for_each_tensor(const IValue& value, Visit visit) {
    const bool is_list = value.isList();
    for (const IValue& each : is_list ? value.toListRef() : ArrayRef<IValue>(value)) {
        if (each.isTensor() && each.toTensor().defined()) {
            visit(each.toTensor(), is_list);
        }
    }
}

// One call of an operator. While it lives, its arguments are on the host.
class Call {
  public:
    Call(const OperatorHandle& operation, Stack& stack, int flags)
        : operation_(operation), stack_(stack), first_(stack.size() - schema().arguments().size()), flags_(flags) {
        event_.kind = has(waits) ? awaited_kernel : kernel;
        for (size_t position = 0; first_ + position < stack.size(); ++position) {
            read_argument(position);
        }
        if (has(copies) && on_host_.size() == 1) {
            const at::Tensor& target = stack[first_].toTensor();
            const Kind upward = stack[first_ + 2].toBool() ? upload : blocking_upload;
            event_.kind = target.is_cuda() ? upward : download;
            event_.bytes = target.layout() == kStrided ? static_cast<int64_t>(target.nbytes()) : 0;
        }
        for (const auto& [tensor, home] : on_device_) {
            retag(tensor, kCPU);
        }
    }

    Call(const Call&) = delete;
    Call(Call&&) = delete;
    Call& operator=(const Call&) = delete;
    Call& operator=(Call&&) = delete;

    ~Call() {  // NOLINT(bugprone-exception-escape): a tensor that could be retagged can be retagged again
        for (const auto& [tensor, home] : on_device_) {
            retag(tensor, home);
        }
    }

    Record run() {
        const at::AutoDispatchBelowADInplaceOrView below;
        if (!divided_by_reciprocal()) {
            operation_.callBoxed(stack_);
        }
        for (size_t position = first_; position < stack_.size(); ++position) {
            for_each_tensor(stack_[position], [&](const at::Tensor& result, bool /*is_in_a_list*/) { adopt(result); });
        }
        return event_;
    }

  private:
    const FunctionSchema& schema() const { return operation_.schema(); }
    bool has(Flag flag) const { return (flags_ & flag) != 0; }

    void read_argument(size_t position) {
        IValue& value = stack_[first_ + position];
        TORCH_CHECK(!value.isGenerator(), "Expected a 'cuda' device type for generator but found 'cpu'");
        if (value.isDevice() && value.toDevice().is_cuda()) {
            device_ = value.toDevice().has_index() ? value.toDevice() : Device(kCUDA, current);
            value = Device(kCPU);
        }
        for_each_tensor(value, [&](const at::Tensor& tensor, bool is_in_a_list) {
            const bool is_index = has(indexes) && is_in_a_list;
            if (is_index && (!tensor.is_cuda() || tensor.scalar_type() == kBool)) {
                event_.kind = awaited_kernel;
            }
            tensor.is_cuda() ? take_from_device(tensor) : take_from_host(tensor, position, is_index);
        });
    }

    void take_from_device(const at::Tensor& tensor) {
        const bool is_elsewhere = !on_device_.empty() && device_ != tensor.device();
        const bool is_refused = has(uses_blas) && !tensor.is_floating_point() && !tensor.is_complex();
        TORCH_CHECK(has(copies) || !is_elsewhere, "Expected all tensors to be on the same device in ", schema().name());
        TORCH_CHECK(!is_refused, schema().name(), " is not implemented on CUDA for ", tensor.scalar_type());
        device_ = tensor.device();
        on_device_.emplace_back(tensor, device_);
        event_.count(tensor);
    }

    void take_from_host(const at::Tensor& tensor, size_t position, bool is_index) {
        const Argument& argument = schema().arguments()[position];
        const bool is_written = argument.alias_info() != nullptr && argument.alias_info()->isWrite();
        const bool is_indexed = has(indexes) && position == 0;
        const bool is_scalar = tensor.dim() == 0 && has(takes_host_scalars) && !is_written && !is_indexed;
        const bool is_allowed = has(copies) || is_scalar || is_index;
        TORCH_CHECK(is_allowed, "Expected all tensors to be on the same device, but argument '", argument.name(),
                    "' of ", schema().name(), " is on ", tensor.device());
        on_host_.push_back(tensor);
    }

    // CUDA multiplies by the reciprocal of a host scalar, which rounds differently.
    bool divided_by_reciprocal() {
        const bool has_one_of_each = has(divides) && on_host_.size() == 1 && on_device_.size() == 1;
        if (!has_one_of_each || !stack_[first_ + 1].toTensor().is_same(on_host_[0])) {
            return false;
        }
        const at::Tensor& dividend = on_device_[0].first;
        if (!dividend.is_floating_point()) {
            return false;
        }
        const double exact = 1 / on_host_[0].item<double>();
        const double reciprocal = dividend.scalar_type() == kDouble ? exact : static_cast<float>(exact);
        stack_.resize(first_);
        stack_.emplace_back(schema().is_mutable() ? dividend.mul_(reciprocal) : dividend.mul(reciprocal));
        return true;
    }

    // A result that is new goes to the device. Small fresh memory holds NaN, so that reading it before writing shows.
    void adopt(const at::Tensor& result) {
        constexpr size_t most_poisoned = size_t{1} << 22;
        const auto is_result = [&](const at::Tensor& each) { return each.is_same(result); };
        if (std::ranges::any_of(on_host_, is_result) ||
            std::ranges::any_of(on_device_, [&](const auto& each) { return is_result(each.first); })) {
            return;
        }
        if (has(allocates) && result.layout() == kStrided && result.storage().nbytes() < most_poisoned) {
            std::memset(result.storage().mutable_data(), -1, result.storage().nbytes());
        }
        retag(result, device_);
        event_.count(result);
    }

    const OperatorHandle& operation_;
    Stack& stack_;
    size_t first_;  // the position of the first argument, and later of the first result
    int flags_;
    Record event_;
    Device device_{kCUDA, current};
    std::vector<std::pair<at::Tensor, Device>> on_device_;
    std::vector<at::Tensor> on_host_;
};

struct Kernel : OperatorKernel {
    int number = 0;
    int flags = 0;

    void operator()(const OperatorHandle& operation, DispatchKeySet /*keys*/, Stack* stack) const {
        Record event = Call(operation, *stack, flags).run();
        event.operation = number;
        if (is_tracing) {
            events.push_back(event);
        }
    }
};

}  // namespace

C10_REGISTER_GUARD_IMPL(CUDA, Guard)

namespace at {

// NOLINTNEXTLINE(misc-use-internal-linkage): torch's registry looks for it by this name
struct CUDAHooks : CUDAHooksInterface {
    explicit CUDAHooks(CUDAHooksArgs /*arguments*/) {}
    void init() const override {}
    bool hasCUDA() const override { return true; }
    bool isBuilt() const override { return true; }
    bool isAvailable() const override { return true; }
    bool hasPrimaryContext(DeviceIndex /*device*/) const override { return true; }
    DeviceIndex deviceCount() const override { return device_count; }
    DeviceIndex getCurrentDevice() const override { return current; }
    Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }
};

REGISTER_CUDA_HOOKS(CUDAHooks);

}  // namespace at

extern "C" {

// Returns whether this torch takes a CUDA kernel for that operator.
// NOLINTNEXTLINE(bugprone-easily-swappable-parameters): ctypes passes plain values
bool serve(const char* name, const char* key, int number, int flags) {
    static std::unordered_map<std::string, torch::Library*> libraries;  // never freed, as tensors outlive this file
    torch::Library*& library = libraries[key];
    if (library == nullptr) {
        library = new torch::Library(torch::Library::IMPL, "aten", parseDispatchKey(key), __FILE__, __LINE__);
    }
    auto served = std::make_unique<Kernel>();
    served->number = number;
    served->flags = flags;
    try {
        library->impl(name, torch::CppFunction::makeFromBoxedFunctor(std::move(served)));
    } catch (const std::exception&) {
        return false;
    }
    return true;
}

// Returns the earlier one. A negative index changes nothing.
int exchange_device(int index) { return index < 0 ? current : std::exchange(current, static_cast<DeviceIndex>(index)); }

// Returns the earlier setting.
int set_tracing(int is_on) { return std::exchange(is_tracing, is_on != 0) ? 1 : 0; }

void record_launch(int64_t bytes, int64_t float64_bytes) {
    if (is_tracing) {
        events.push_back({.bytes = bytes, .float64_bytes = float64_bytes});
    }
}

// Returns their number. With a `target`, it also moves them there.
int64_t take_events(void* target) {
    const size_t count = events.size();
    if (target != nullptr) {
        std::memcpy(target, events.data(), count * sizeof(Record));
        events.clear();
    }
    return static_cast<int64_t>(count);
}
}
