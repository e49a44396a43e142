// The fast scheduler: blocks run in turn, and a thread runs until it has to wait for others.
#pragma once
#include <cstdint>
#include <vector>
#define PER_THREAD

#if defined(__x86_64__)
// swapcontext makes a system call, which is most of the cost of a launch.
struct Context {
  void *stack;
};
extern "C" void switch_context(Context *from, Context *to);
asm(".text\n.hidden switch_context\nswitch_context:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");
inline void make_context(Context *context, char *stack, std::size_t size, void (*start)()) {
  void **top = reinterpret_cast<void **>(stack + size) - 2;
  *top = reinterpret_cast<void *>(start);
  context->stack = top - 6;
}
#else
#include <ucontext.h>
using Context = ucontext_t;
inline void switch_context(Context *from, Context *to) { swapcontext(from, to); }
inline void make_context(Context *context, char *stack, std::size_t size, void (*start)()) {
  getcontext(context);
  context->uc_stack = {stack, 0, size};
  makecontext(context, start, 0);
}
#endif

struct Barrier;
struct Fiber {
  Context context;
  const Barrier *waits_at;
  unsigned generation;
  bool done;
};
static Context scheduler;
static Fiber *running;

struct Barrier {
  unsigned expected = 0, arrived = 0, generation = 0;
  void wait() {
    if (++arrived == expected) {
      arrived = 0;
      ++generation;
      return;
    }
    running->waits_at = this;
    running->generation = generation;
    switch_context(&running->context, &scheduler);
  }
};

#include "cuda_shim.hpp"

static const Launch *current_launch;

static void run_fiber() {
  current_launch->body(current_launch->arguments);
  running->done = true;
  switch_context(&running->context, &scheduler);
}

// False if some threads wait at a barrier that the others never reach.
inline bool run_grid(const Launch &launch) {
  constexpr size_t STACK = (32 << 10) + 64; // the odd line spreads the stacks over the cache
  alignas(64) static char stacks[1024][STACK];
  std::vector<Fiber> fibers(launch.threads);
  current_launch = &launch;
  for (size_t index = launch.first_block;
       index < size_t(launch.grid.x) * launch.grid.y * launch.grid.z; ++index) {
    Block block(launch);
    enter(launch, block, index);
    for (unsigned t = 0; t < launch.threads; ++t) {
      fibers[t].waits_at = nullptr;
      fibers[t].done = false;
      make_context(&fibers[t].context, stacks[t], STACK, run_fiber);
    }
    for (unsigned left = launch.threads; left;) {
      bool progress = false;
      for (unsigned i = 0; i < launch.threads; ++i) {
        threadIdx = {index % 2 ? launch.threads - 1 - i : i, 0, 0}; // no order is promised
        running = &fibers[threadIdx.x];
        if (running->done ||
            (running->waits_at && running->waits_at->generation == running->generation))
          continue;
        switch_context(&scheduler, &running->context);
        progress = true;
        left -= running->done;
      }
      if (!progress)
        return false;
    }
  }
  return true;
}
