#pragma once

// The mixer's own ops, and their kernels for the CPU.
//   h_t = (1 - g_t) h_(t-1) + g_t v_t,  g = sigmoid(z),  for each channel. Every tensor is fp32 [tokens, width].

#include <cmath>

#include "facet/ops/device.h"

namespace example {

struct ScanForward {
  static constexpr const char* kName = "min_gru_scan";
  facet::Sequences sequences;
  facet::Tensor z, v, h;
  facet::Tensor state;  // When decoding, [1, width]: h before these tokens, and afterwards h after them.
};

struct ScanBackward {
  static constexpr const char* kName = "min_gru_scan_backward";
  ScanForward forward;
  facet::Tensor dh, dz, dv;
};

inline float& at(const facet::Tensor& x, int64_t row, int64_t channel) { return x.row<float>(row)[channel]; }
inline float sigmoid(float z) { return 1 / (1 + std::exp(-z)); }

inline void scan_forward(const ScanForward& op) {
  for (int64_t first = 0; first < op.h.rows; first += op.sequences.length) {
    for (int64_t c = 0; c < op.h.cols; ++c) {
      float h = op.state ? at(op.state, 0, c) : 0;
      for (int64_t t = first; t < first + op.sequences.length; ++t) {
        h += sigmoid(at(op.z, t, c)) * (at(op.v, t, c) - h);
        at(op.h, t, c) = h;
      }
      if (op.state) at(op.state, 0, c) = h;
    }
  }
}

inline void scan_backward(const ScanBackward& op) {
  const ScanForward& in = op.forward;
  for (int64_t first = 0; first < in.h.rows; first += in.sequences.length) {
    for (int64_t c = 0; c < in.h.cols; ++c) {
      float dh = 0;
      for (int64_t t = first + in.sequences.length - 1; t >= first; --t) {
        const float g = sigmoid(at(in.z, t, c));
        const float before = t > first ? at(in.h, t - 1, c) : 0;
        dh += at(op.dh, t, c);
        at(op.dv, t, c) = dh * g;
        at(op.dz, t, c) = dh * (at(in.v, t, c) - before) * g * (1 - g);
        dh *= 1 - g;
      }
    }
  }
}

// For a GPU, define the same two ops with functions that launch CUDA kernels.
inline void define_scan_kernels(facet::Device& device) {
  if (device.info().kind != "cpu") return;
  device.define<ScanForward>(scan_forward);
  device.define<ScanBackward>(scan_backward);
}

}  // namespace example
