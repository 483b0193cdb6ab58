#pragma once

// Where documents start inside a chunk of 64 tokens. Chunks keep their places whatever the documents are.

#include "kernels/tile_chunks.cuh"
#include "kernels/tile_memory.cuh"

namespace facet::cuda {

// Tokens count from the chunk's first. Those past a short chunk's end belong to its last document.
struct Boundaries {
  static constexpr int kTokens = 64;

  uint64_t starts = 0;  // Bit t is set if a document starts at token t. None is without documents.

  // All 32 lanes call this together. `documents` may be null.
  __device__ __forceinline__ static Boundaries of(const DocumentSpan* documents, const Chunk& chunk) {
    if (documents == nullptr) return {};
    const auto vote = [&](int t) -> uint64_t {
      return __ballot_sync(kAllLanes, t < chunk.size && documents[chunk.row(t)].begin == chunk.start + t);
    };
    const uint64_t low = vote(tile::lane_id());
    return {low | vote(kWarpSize + tile::lane_id()) << kWarpSize};
  }

  __device__ __forceinline__ bool starts_at(int t) const { return (starts >> t & 1) != 0; }

  // The token at which t's document starts, or -1 if it comes from an earlier chunk.
  __device__ __forceinline__ int start_of(int t) const {
    const uint64_t so_far = starts << (kTokens - 1 - t);
    return so_far == 0 ? -1 : t - __clzll(static_cast<int64_t>(so_far));
  }

  // Whether t sees the state that enters the chunk, and whether it adds to the one that leaves.
  __device__ __forceinline__ bool sees_entering(int t) const { return (starts << (kTokens - 1 - t)) == 0; }
  __device__ __forceinline__ bool adds_to_leaving(int t) const { return (starts >> 1 >> t) == 0; }

  // Whether the entering state reaches the leaving one.
  __device__ __forceinline__ bool none() const { return starts == 0; }

  // Whether token i's document holds a token j <= i.
  __device__ __forceinline__ bool together(int i, int j) const { return none() || j >= start_of(i); }
};

}  // namespace facet::cuda
