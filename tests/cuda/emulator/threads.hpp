// The scheduler for the sanitizers: real threads, and two blocks at a time, so that only the
// kernel's own barriers and atomics order anything.
#pragma once
#include <memory>
#include <pthread.h>
#include <thread>
#include <vector>
#define PER_THREAD thread_local

static thread_local unsigned thread_number;

// Two barriers take turns. With one, a thread that is slow to wake would seem to the sanitizer to
// come after what the others have done since, and a race with that work would go unseen.
struct Barrier {
  unsigned expected = 0;
  pthread_barrier_t barriers[2];
  unsigned char turns[1024] = {};
  void start() {
    for (pthread_barrier_t &barrier : barriers)
      pthread_barrier_init(&barrier, nullptr, expected);
  }
  void wait() { pthread_barrier_wait(barriers + (turns[thread_number] ^= 1)); }
};

#include "cuda_shim.hpp"

inline bool run_grid(const Launch &launch) {
  const size_t count = size_t(launch.grid.x) * launch.grid.y * launch.grid.z;
  std::vector<std::unique_ptr<Block>> blocks;
  for (size_t index = 0; index < count; ++index) {
    Block &block = *blocks.emplace_back(std::make_unique<Block>(launch));
    block.all.start();
    for (Barrier &warp : block.warps)
      warp.start();
  }
  std::vector<std::thread> threads;
  for (unsigned t = 0; t < 2 * launch.threads; ++t)
    threads.emplace_back([&, t] {
      threadIdx = {thread_number = t % launch.threads, 0, 0};
      for (size_t index = t / launch.threads; index < count; index += 2) {
        enter(launch, *blocks[index], index);
        launch.body(launch.arguments);
      }
    });
  for (std::thread &thread : threads)
    thread.join();
  return true;
}
