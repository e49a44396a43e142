// Comes after the kernels: a table of their instantiations, and the ways to call one.
#include <csetjmp>
#include <csignal>
#include <cstdio>
#include <cxxabi.h>
#include <map>
#include <string>
#include <typeinfo>
#include <utility>

template <class... A, size_t... I>
void unpack(void (*kernel)(A...), void **arguments, std::index_sequence<I...>) {
  kernel(*static_cast<A *>(arguments[I])...);
}
template <class... A> void unpack(void (*kernel)(A...), void **arguments) {
  unpack(kernel, arguments, std::index_sequence_for<A...>());
}

struct Entry {
  void (*body)(void **);
  const char *type;
};
template <auto kernel> Entry entry() {
  return {[](void **arguments) { unpack(kernel, arguments); }, typeid(kernel).name()};
}
extern const std::map<std::string, Entry> ENTRIES;

extern "C" const char *signature(const char *name) {
  return abi::__cxa_demangle(ENTRIES.at(name).type, nullptr, nullptr, nullptr);
}

// `shape` is the grid's three sizes, the threads of a block, and its shared bytes.
extern "C" bool emulate(const char *name, const unsigned *shape, void **arguments) {
  return run_grid(
      {ENTRIES.at(name).body, arguments, {shape[0], shape[1], shape[2]}, shape[3], shape[4]});
}

// Runs only the last block of a grid. False if it touches protected memory.
extern "C" bool emulate_last_block(const char *name, const unsigned *shape, void **arguments) {
  static sigjmp_buf escape;
  const auto before = signal(SIGSEGV, [](int) { siglongjmp(escape, 1); });
  const bool survived = !sigsetjmp(escape, 1);
  if (survived)
    run_grid(
        {ENTRIES.at(name).body, arguments, {shape[0], 1, 1}, shape[3], shape[4], shape[0] - 1});
  signal(SIGSEGV, before);
  return survived;
}

#ifdef REPLAY
// Replays recorded launches from standard input. Each array gets an allocation of its exact size.
static std::vector<char> next_field() {
  unsigned long long size = 0;
  std::vector<char> bytes(fread(&size, sizeof size, 1, stdin) ? size : 0);
  if (size && !fread(bytes.data(), size, 1, stdin))
    abort();
  return bytes;
}

int main() {
  for (std::vector<char> name; !(name = next_field()).empty();) {
    const std::vector<char> shape = next_field(), is_array = next_field();
    std::vector<std::vector<char>> fields(is_array.size());
    std::vector<void *> addresses(is_array.size()), arguments(is_array.size());
    for (size_t i = 0; i < fields.size(); ++i) {
      addresses[i] = (fields[i] = next_field()).data();
      arguments[i] = is_array[i] ? &addresses[i] : addresses[i];
    }
    emulate(name.data(), reinterpret_cast<const unsigned *>(shape.data()), arguments.data());
    printf("ran %s\n", name.data());
  }
}
#endif
