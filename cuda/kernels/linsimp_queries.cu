// The tensor-core sweep for the gradients of LinSimp's queries and anchors. With E = M * do, [64 features, D]:
//
//   dU += psi E        dl = psi * (U E^T - delta a)       dz = dl omega - rowsum(dl) z
//   dR += dz * q       dq = column sums of (dz * R)
//
// These products sum over features, so a warp owns 16 of the window's 64 slots instead, and 64 columns. It keeps
// their rows of R, U, dR and dU in registers. The anchor at position c stays in slot c % 64 until token c + 64 takes
// its place, and only then do its gradients leave for memory.

#include "kernels/linsimp_stage.cuh"

namespace facet::cuda::linsimp {
namespace {

using namespace tile;

constexpr int kSlotGroups = kAnchors / 16;

// At D = 128 two warps share each group of slots. Each finds psi and dl for half the features, and they swap.
template <int D>
struct Swap {};
template <>
struct Swap<128> {
  Shared<kAnchors, kSlice> psi, dl;
};

template <int D>
struct QueryTiles {
  struct Rows {
    Stage<D> query;
    StageRows<D> r, u;
  };

  Shared<kSlice, D> omega;
  Shared<kSlice, D> e[2];  // This and the next two alternate between tokens, so that a token takes one barrier.
  alignas(16) float da[2][kSlice];
  alignas(16) float dq[2][kSlotGroups][D];
  Rows stages[2];
  QueryScalars scalars;
  bool starts_document[kChunk];
  Swap<D> swap;
  Place place;  // Seldom read, and registers are short.
};

template <int D>
struct QuerySweep {
  static constexpr int kHalves = D / 64;
  static constexpr int kThreads = 2 * D;
  static constexpr int kOwnFeatures = kSlice / kHalves;
  using Rows = typename QueryTiles<D>::Rows;

  const Problem& p;
  const Pass& pass;
  const QueryParts& out;
  const Place& at;
  QueryTiles<D>& s;
  Operand<16, 64> r[kHalves], u[kHalves];  // From the warp's own columns on.
  Acc<16, 64> dr, du;
  Acc<16, 64> m;  // Here the warp's 16 rows are features.
  float a[2];

  __device__ static int first_row() { return warp_id() % kSlotGroups * 16; }
  __device__ static int half() { return kHalves == 1 ? 0 : warp_id() / kSlotGroups; }
  __device__ static int first_col(int n = 0) { return (half() ^ n) * 64; }

  // The position of the anchor in a slot, once `tokens` tokens of the chunk have entered.
  __device__ int64_t position(int slot, int tokens) const {
    return at.before_window + slot + (slot < tokens ? kAnchors : 0);
  }

  __device__ __forceinline__ void fetch(int stage) const {
    Rows& rows = s.stages[stage % 2];
    const int64_t newest = at.before_window + kAnchors + stage * kStage;
    rows.query.template fetch<kThreads, true>(p, at, stage);
    rows.r.template fetch<kThreads>(at.stream(p.r), newest, p.chunks.length);
    rows.u.template fetch<kThreads>(at.stream(p.u), newest, p.chunks.length);
    commit_loads();
  }

  __device__ __forceinline__ void start() {
    load_async<kThreads>(s.e[0], at.stream(p.r), at.before_window, p.chunks.length);
    load_async<kThreads>(s.e[1], at.stream(p.u), at.before_window, p.chunks.length);
    fetch(0);
    s.scalars.load(p, at.chunk);
    if (const int t = static_cast<int>(threadIdx.x); p.documents != nullptr && t < at.chunk.size) {
      s.starts_document[t] = p.starts_document(at.chunk, t);
    }
    store(s.omega.from(first_row(), first_col()),
          load_acc<16, 64>(offset(p.omega, at.first_feature + first_row(), first_col())));
    const int feature = at.slice * kSlice + first_row();
    m = load_acc<16, 64>(offset(p.states.matrix(at.chunk), feature, first_col()));
    unrolled<2>([&](int i) { a[i] = p.states.vector(at.chunk)[feature + row_of(i)]; });
    wait_loads();
    __syncthreads();
    unrolled<kHalves>([&](int n) {
      r[n] = load<16, 64>(s.e[0].from(first_row(), first_col(n)));
      u[n] = load<16, 64>(s.e[1].from(first_row(), first_col(n)));
    });
  }

  // Writes out the gradients of this lane's row i.
  __device__ __forceinline__ void retire(int i, int tokens) {
    const int64_t anchor = position(first_row() + row_of(i), tokens);
    if (anchor < 0) return;
    float* to_r = out.dr.at(at.slice, at.chunk, pass, anchor, first_col() + lane_col());
    float* to_u = out.du.at(at.slice, at.chunk, pass, anchor, first_col() + lane_col());
    unrolled<8>([&](int j) {
      put(to_r + 8 * j, {dr.v[i][2 * j], dr.v[i][2 * j + 1]}, pass);
      put(to_u + 8 * j, {du.v[i][2 * j], du.v[i][2 * j + 1]}, pass);
    });
  }

  // Puts the token's newest anchor in the slot of the one that has become too old.
  __device__ __forceinline__ void replace_anchor(const Rows& rows, int token) {
    unrolled<2>([&](int i) {
      if (first_row() + row_of(i) != token) return;
      retire(i, token);
      unrolled<16>([&](int j) { dr.v[i][j] = du.v[i][j] = 0; });
      unrolled<kHalves, 8>([&](int n, int j) {
        r[n].v[i][j] = rows.r.packed(token % kStage, first_col(n), j);
        u[n].v[i][j] = rows.u.packed(token % kStage, first_col(n), j);
      });
    });
    __syncwarp();
  }

  // Adds the token's key to M and a, and shares E and -delta a.
  __device__ __forceinline__ void share_state(const Stage<D>& rows, int token) {
    const int t = token % kStage;
    if (p.documents != nullptr && s.starts_document[token]) {
      m = {};
      a[0] = a[1] = 0;
    }
    float chi[2];
    unrolled<2>([&](int i) {
      a[i] += chi[i] = rows.chi.v[t][first_row() + row_of(i)];
      if (half() == 0 && lane_col() == 0) s.da[token % 2][first_row() + row_of(i)] = -s.scalars.delta[token] * a[i];
    });
    add_outer(m, chi, rows.v, t, first_col());
    Operand<16, 64> e;
    unrolled<8, 2>([&](int j, int i) {
      const float2 d_o = rows.d_o.pair(t, first_col(), j);
      e.v[i][j] = pack_bf16(m.v[i][2 * j] * d_o.x, m.v[i][2 * j + 1] * d_o.y);
    });
    store(s.e[token % 2].from(first_row(), first_col()), e);
  }

  // Whether a slot holds one of the token's anchors.
  __device__ __forceinline__ bool has_anchor(int slot, int token) const {
    const int age = (token - slot) & (kAnchors - 1);
    return age < pass.count && position(slot, token + 1) >= p.begin_of(at.chunk, token);
  }

  // psi for the warp's slots and its own features.
  __device__ __forceinline__ Acc<16, kOwnFeatures> weights(const StageRows<D>& q, int token) const {
    Acc<16, kOwnFeatures> l{};
    float squares[2] = {};
    unrolled<kHalves, 4>([&](int n, int k) {
      Operand<16, 16> z;
      unrolled<2, 2>([&](int j, int i) {
        const float2 x = q.pair(token % kStage, first_col(n), 2 * k + j);
        const float2 y = unpack(r[n].v[i][2 * k + j]);
        const float2 product{x.x * y.x, x.y * y.y};
        squares[i] += product.x * product.x;
        squares[i] += product.y * product.y;
        z.v[i][j] = pack_bf16(product.x, product.y);
      });
      mma_nt(l, z, s.omega.from(half() * kOwnFeatures, first_col(n) + 16 * k));
    });
    float shift[2];
    unrolled<2>([&](int i) {
      const bool valid = has_anchor(first_row() + row_of(i), token);
      const float own = across_row(squares[i]) * (kLog2E / 2) + s.scalars.log_z[token];
      shift[i] = valid ? own : INFINITY;
    });
    for_each(l, [&](float& x, int i, int) { x = fast_exp2(x * kLog2E - shift[i]); });
    return l;
  }

  __device__ __forceinline__ void add_gradients(const StageRows<D>& q, int token) {
    auto& e = s.e[token % 2];
    const Acc<16, kOwnFeatures> own_psi = weights(q, token);
    auto own_dl = load_acc<16, kOwnFeatures>(Corner<float, 0>{&s.da[token % 2][half() * kOwnFeatures]});
    unrolled<kHalves>([&](int n) { mma_nt(own_dl, u[n], e.from(half() * kOwnFeatures, first_col(n))); });
    for_each(own_dl, [&](float& x, int i, int j) { x *= own_psi.v[i][j]; });

    Operand<16, kSlice> psi;
    Operand<16, kSlice> dl;
    if constexpr (kHalves == 1) {
      psi = to_operand(own_psi);
      dl = to_operand(own_dl);
    } else {
      store(s.swap.psi.from(first_row(), half() * kOwnFeatures), own_psi);
      store(s.swap.dl.from(first_row(), half() * kOwnFeatures), own_dl);
      __syncthreads();
      psi = load<16, kSlice>(s.swap.psi.from(first_row()));
      dl = load<16, kSlice>(s.swap.dl.from(first_row()));
    }
    mma_nn(du, psi, e.from(0, first_col()));

    float totals[2] = {};
    unrolled<2, kSlice / 4>([&](int i, int j) { totals[i] += element(dl, i, j); });
    unrolled<2>([&](int i) { totals[i] = across_row(totals[i]); });
    Acc<16, 64> dz{};
    mma_nn(dz, dl, s.omega.from(0, first_col()));
    float dq[16] = {};
    for_each(dz, [&](float x, int i, int j) {
      const float2 pair = q.pair(token % kStage, first_col(), j / 2);
      const float query = j % 2 == 0 ? pair.x : pair.y;
      const float anchor = element(r[0], i, j);
      x -= totals[i] * query * anchor;
      dr.v[i][j] += x * query;
      dq[j] += x * anchor;
    });
    const float2 sums = sum_columns(dq);
    store_pair(&s.dq[token % 2][first_row() / 16][first_col() + 2 * lane_id()], sums.x, sums.y);
  }

  // Adds up the warps' parts of dq, a barrier after they were made.
  __device__ __forceinline__ void write_dq(int token) const {
    const int d = static_cast<int>(threadIdx.x);
    if (d >= D) return;
    float sum = 0;
    unrolled<kSlotGroups>([&](int group) { sum += s.dq[token % 2][group][d]; });
    put(out.dq.at(at.slice, at.chunk.row(token), at.chunk.column + d), sum, pass);
  }
};

template <int D, bool Documents>
__global__ void __launch_bounds__(2 * D) linsimp_sweep_queries(Problem p, Pass pass, QueryParts out) {
  p.know<Documents>();
  auto& s = shared_as<QueryTiles<D>>();
  if (threadIdx.x == 0) s.place = Place(p, pass);
  __syncthreads();
  const Place& at = s.place;
  if (at.chunk.start < pass.age) return;
  QuerySweep<D> sweep{p, pass, out, at, s};
  sweep.start();
#pragma unroll 1
  for (int token = 0; token < at.chunk.size; ++token) {
    const int stage = token / kStage;
    if (token % kStage == 0) {
      wait_loads();
      __syncthreads();
      if (stage + 1 < at.stages()) sweep.fetch(stage + 1);
    }
    const auto& rows = s.stages[stage % 2];
    sweep.replace_anchor(rows, token);
    sweep.share_state(rows.query, token);
    __syncthreads();
    if (token > 0) sweep.write_dq(token - 1);
    sweep.add_gradients(rows.query.q, token);
  }
  __syncthreads();
  sweep.write_dq(at.chunk.size - 1);
  unrolled<2>([&](int i) { sweep.retire(i, at.chunk.size); });
}

template <int D>
void launch_query_sweep(const Problem& p, const Pass& pass, const QueryParts& out, cudaStream_t stream) {
  launch(p.documents != nullptr ? linsimp_sweep_queries<D, true> : linsimp_sweep_queries<D, false>,
         {p.chunks.count(), p.slices(), 2 * D, sizeof(QueryTiles<D>)}, stream, p, pass, out);
}

}  // namespace

void tensor_sweep(const Problem& p, const Pass& pass, const QueryParts& out, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? launch_query_sweep<64> : launch_query_sweep<128>)(p, pass, out, stream);
}

}  // namespace facet::cuda::linsimp
