// What the shared library exports: the one handler through which XLA runs every pass, and the
// functions that Python calls through ctypes. No other file knows about XLA, so the passes can also
// be run without it.
#include <stdexcept>

#include "runtime/call.h"
#include "xla/ffi/api/ffi.h"

namespace emjax {
namespace {

namespace ffi = xla::ffi;

Operand as_operand(const ffi::AnyBuffer& buffer) {
  const ffi::DataType given = buffer.element_type();
  const Type type = given == ffi::F32   ? Type::kFloat
                    : given == ffi::F64 ? Type::kDouble
                    : given == ffi::S32 ? Type::kLabel
                    : given == ffi::U32 ? Type::kWord
                                        : Type::kOther;
  return {type, buffer.untyped_data(), {buffer.dimensions().begin(), buffer.dimensions().end()}};
}

ffi::Error run(ffi::ThreadPool threads, std::string_view name, std::int32_t watch,
               ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  const auto failure = [&](ffi::ErrorCode code, const char* cause) {
    return ffi::Error(code, "emjax's native pass '" + std::string(name) + "' failed: " + cause);
  };
  try {
    std::vector<Operand> inputs, outputs;
    inputs.reserve(arguments.size());
    outputs.reserve(results.size());
    for (std::size_t i = 0; i < arguments.size(); ++i) {
      inputs.push_back(as_operand(arguments.get<ffi::AnyBuffer>(i).value()));
    }
    for (std::size_t i = 0; i < results.size(); ++i) {
      outputs.push_back(as_operand(*results.get<ffi::AnyBuffer>(i).value()));
    }
    Pool pool(threads.num_threads(),
              [&](std::function<void()> task) { threads.Schedule(std::move(task)); });
    Call call(std::move(inputs), std::move(outputs), std::move(pool));
    Pass::named(name).run(call, Watch::numbered(watch));
    return ffi::Error::Success();
  } catch (const Interrupted& error) {
    return failure(ffi::ErrorCode::kCancelled, error.what());
  } catch (const std::bad_alloc&) {
    return failure(ffi::ErrorCode::kResourceExhausted,
                   "out of memory. Use fewer clusters, features or restarts at a time.");
  } catch (const std::exception& error) {
    return failure(ffi::ErrorCode::kInvalidArgument, error.what());
  }
}

XLA_FFI_DEFINE_HANDLER(kHandler, run,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Attr<std::string_view>("name")
                           .Attr<std::int32_t>("watch")
                           .RemainingArgs()
                           .RemainingRets());

}  // namespace
}  // namespace emjax

#define EMJAX_EXPORT extern "C" __attribute__((visibility("default")))

EMJAX_EXPORT XLA_FFI_Error* emjax_run(XLA_FFI_CallFrame* frame) { return emjax::kHandler(frame); }

// Raise this, and `_INTERFACE` in __init__.py, whenever a pass changes its arrays or their meaning.
// Python then refuses a library that was built before the change.
EMJAX_EXPORT int emjax_interface() { return 9; }

EMJAX_EXPORT void emjax_set_stopped(int watch, int stopped) {
  if (emjax::Watch::exists(watch)) emjax::Watch::numbered(watch).set_stopped(stopped != 0);
}

// Returns the stage that was last reported, or null, and writes how much of it is done.
EMJAX_EXPORT const char* emjax_progress(int watch, std::int64_t* done, std::int64_t* total) {
  if (!emjax::Watch::exists(watch)) return nullptr;
  const emjax::Report report = emjax::Watch::numbered(watch).report();
  *done = report.done, *total = report.total;
  return report.stage;
}

EMJAX_EXPORT void emjax_reset_progress(int watch) {
  if (emjax::Watch::exists(watch)) emjax::Watch::numbered(watch).set_report({});
}
