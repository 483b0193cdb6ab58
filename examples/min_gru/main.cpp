// `trainer`, with one more mixer.

#include "facet/model/runtime.h"
#include "facet/trainer.h"
#include "min_gru.h"

int main(int argc, char** argv) {
  facet::mixer_kinds()["min_gru"] = example::read_min_gru;
  facet::device_extensions().emplace_back(example::define_scan_kernels);
  return facet::run_trainer(argc, argv);
}
