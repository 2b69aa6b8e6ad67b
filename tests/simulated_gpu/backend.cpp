// Two "cuda" devices for a CPU build of torch. Their tensors have CUDA's dispatch key and device,
// and the host's memory. Each operation is shown to a referee in Python, which counts it and may
// refuse it, and is then run by the CPU's kernel.

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <ctime>

namespace {

using at::Tensor;
using c10::Device;
using c10::DeviceIndex;
using c10::IValue;

constexpr DeviceIndex kDevices = 2;
thread_local DeviceIndex current_device = 0;
at::Generator default_generators[kDevices];
double seconds_simulating = 0;

// Mirrored in backend.py.
struct Operand {
  int64_t device, dimensions, elements, last_size, item_bytes, is_floating, is_mask;
};
// It returns null, or why CUDA would refuse the operation.
using Referee = const char* (*)(const char* name, const Operand*, int count, bool non_blocking,
                                bool host_generator);
Referee referee = nullptr;

Device resolved(Device device) {
  TORCH_CHECK(device.index() < kDevices, "CUDA error: invalid device ordinal");
  return device.has_index() ? device : Device(c10::kCUDA, current_device);
}

struct DeviceGuard final : c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return {c10::kCUDA, current_device}; }
  void setDevice(Device device) const override { current_device = resolved(device).index(); }
  void uncheckedSetDevice(Device device) const noexcept override {
    if (device.has_index()) current_device = device.index();
  }
  Device exchangeDevice(Device device) const override {
    const Device before = getDevice();
    setDevice(device);
    return before;
  }
  // Autograd asks for streams and events. Each device has one stream, so they have nothing to do.
  c10::Stream getStream(Device device) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, device.has_index() ? device : getDevice());
  }
  c10::Stream getDefaultStream(Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  void record(void**, const c10::Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

// Adds the CPU time of its own life to `seconds_simulating`.
class Stopwatch {
 public:
  ~Stopwatch() { seconds_simulating += now() - started_; }

 private:
  static double now() {
    timespec time;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
  }
  const double started_ = now();
};

void relabel(const c10::Storage& storage, Device device) {
  storage.unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(device);
}

void copy_layout(const Tensor& from, const Tensor& to) {
  to.unsafeGetTensorImpl()->set_sizes_and_strides(from.sizes(), from.strides(),
                                                  from.storage_offset());
  to._set_conj(from.is_conj());
  to._set_neg(from.is_neg());
}

// The same memory, as a tensor of the device that its storage is labelled with.
Tensor alias(const Tensor& tensor, c10::DispatchKey key) {
  Tensor result = at::detail::make_tensor<c10::TensorImpl>(
      c10::Storage(tensor.storage()), c10::DispatchKeySet(key), tensor.dtype());
  copy_layout(tensor, result);
  return result;
}

template <class Function>
void replace_tensors(IValue& value, const Function& function) {
  if (value.isTensor()) {
    if (value.toTensor().defined()) value = function(value.toTensor());
  } else if (value.isTensorList() || value.isOptionalTensorList()) {
    auto list = value.toList().copy();
    for (size_t i = 0; i < list.size(); ++i) {
      IValue item = list.get(i);
      replace_tensors(item, function);
      list.set(i, item);
    }
    value = list;
  }
}

// Lends an operation's device tensors to the CPU, for as long as it lives.
class Loan {
 public:
  ~Loan() {
    for (const auto& [storage, device] : storages_) relabel(storage, device);
  }

  void lend(const c10::Storage& storage) {
    if (!storage.device().is_cuda()) return;
    storages_.emplace_back(storage, storage.device());
    relabel(storage, c10::kCPU);
  }

  Tensor lend(const Tensor& tensor) {
    for (const auto& [owned, lent] : tensors_)
      if (owned.is_same(tensor)) return lent;
    lend(tensor.storage());
    tensors_.emplace_back(tensor, tensor.is_cuda() ? alias(tensor, c10::DispatchKey::CPU) : tensor);
    return tensors_.back().second;
  }

  // The operation may have resized what it was lent, or given it another storage.
  void take_back() {
    for (const auto& [owned, lent] : tensors_) {
      if (!owned.is_cuda()) continue;
      relabel(lent.storage(), owned.device());
      if (!owned.is_alias_of(lent))
        owned.unsafeGetTensorImpl()->set_storage_keep_dtype(lent.storage());
      if (owned.sizes() != lent.sizes() || owned.strides() != lent.strides() ||
          owned.storage_offset() != lent.storage_offset())
        copy_layout(lent, owned);
    }
  }

  Tensor on_device(const Tensor& result, Device device) const {
    for (const auto& [owned, lent] : tensors_)
      if (lent.is_same(result)) return owned;
    for (const auto& [owned, lent] : tensors_) {
      if (!owned.is_alias_of(result)) continue;
      // A view keeps the keys of its base, which say whether it is an inference tensor.
      Tensor view = at::detail::make_tensor<c10::TensorImpl>(
          c10::TensorImpl::VIEW, c10::Storage(result.storage()), owned.key_set(), result.dtype());
      copy_layout(result, view);
      return view;
    }
    relabel(result.storage(), device);
    return alias(result, c10::DispatchKey::CUDA);
  }

 private:
  std::vector<std::pair<Tensor, Tensor>> tensors_;
  std::vector<std::pair<c10::Storage, Device>> storages_;
};

// Shows the operation to the referee, and returns the device of its results.
Device submit(const c10::FunctionSchema& schema, IValue* arguments) {
  std::vector<Operand> operands;
  std::optional<Device> device;
  bool non_blocking = false, host_generator = false;
  for (size_t i = 0; i < schema.arguments().size(); ++i) {
    IValue& value = arguments[i];
    if (value.isDevice() && value.toDevice().is_cuda()) device = resolved(value.toDevice());
    non_blocking |= schema.arguments()[i].name() == "non_blocking" && value.toBool();
    host_generator |= value.isGenerator();
    replace_tensors(value, [&](const Tensor& tensor) {
      if (tensor.is_cuda() && !device) device = tensor.device();
      operands.push_back({tensor.get_device(), tensor.dim(), tensor.numel(),
                          tensor.dim() ? tensor.size(-1) : 1, tensor.element_size(),
                          tensor.is_floating_point() || tensor.is_complex(),
                          tensor.scalar_type() == at::kBool});
      return tensor;
    });
  }
  const std::string name = schema.name() + "." + schema.overload_name();
  const char* refusal =
      referee(name.c_str(), operands.data(), operands.size(), non_blocking, host_generator);
  TORCH_CHECK(!refusal, refusal, " (", name, ")");
  return resolved(device.value_or(Device(c10::kCUDA)));
}

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const Stopwatch stopwatch;
  const auto& schema = op.schema();
  IValue* arguments = stack->data() + stack->size() - schema.arguments().size();
  const Device device = submit(schema, arguments);
  Loan loan;
  for (size_t i = 0; i < schema.arguments().size(); ++i) {
    IValue& value = arguments[i];
    if (value.isDevice()) value = Device(c10::kCPU);
    if (value.isStorage()) loan.lend(value.toStorage());
    if (schema.arguments()[i].name() == "generator") value = default_generators[device.index()];
    replace_tensors(value, [&](const Tensor& tensor) { return loan.lend(tensor); });
  }
  {
    const c10::impl::ExcludeDispatchKeyGuard only_the_kernel(
        c10::autograd_dispatch_keyset_with_ADInplaceOrView | c10::python_ks);
    op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
  }
  loan.take_back();
  for (auto result = stack->end() - schema.returns().size(); result != stack->end(); ++result)
    replace_tensors(*result, [&](const Tensor& tensor) { return loan.on_device(tensor, device); });
}

}  // namespace

namespace at {
struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return kDevices; }
  int getNumGPUs() const override { return kDevices; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

C10_REGISTER_GUARD_IMPL(CUDA, DeviceGuard);

TORCH_LIBRARY_IMPL(_, CUDA, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}

// One kernel serves every device for copies, so the fallback would never see them.
TORCH_LIBRARY_IMPL(aten, CUDA, library) {
  library.impl("copy_", torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}

extern "C" {
void set_referee(Referee function) { referee = function; }
double get_seconds_simulating() { return seconds_simulating; }
int get_device() { return current_device; }
void set_device(int index) { current_device = index; }
void set_generator(int index, c10::GeneratorImpl* generator) {
  default_generators[index] =
      at::Generator(c10::intrusive_ptr<c10::GeneratorImpl>::reclaim_copy(generator));
}
}
