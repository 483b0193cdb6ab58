// Two processes use NCCL correctly, or make the mistake that the argument names. Rank 0 prints what it received.
#include <cuda_runtime_api.h>
#include <nccl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <string>

namespace {

int run_rank(int rank, const ncclUniqueId& id, const std::string& mistake) {
  cudaSetDevice(mistake == "same_device" ? 0 : rank);
  ncclComm_t comm = nullptr;
  if (ncclCommInitRank(&comm, 2, id, rank) != ncclSuccess) return 3;

  std::array<float, 4> values{1, 2, 3, rank == 0 ? 4.0F : 40.0F};
  void* memory = nullptr;
  cudaMalloc(&memory, sizeof values);
  auto* vector = static_cast<float*>(memory);
  if (mistake != "uninitialised") cudaMemcpy(vector, values.data(), sizeof values, cudaMemcpyHostToDevice);

  const auto errs = [&](const char* name) { return rank == 1 && mistake == name; };
  float* shard = vector + (mistake == "overlap" ? 1 : 2 * rank);
  if (!errs("order")) ncclReduceScatter(vector, shard, 2, ncclFloat32, ncclSum, comm, nullptr);
  ncclAllGather(shard, vector, 2, errs("type") ? ncclInt32 : ncclFloat32, comm, nullptr);
  if (!errs("missing")) ncclAllReduce(vector, vector, errs("count") ? 2 : 1, ncclFloat32, ncclSum, comm, nullptr);
  if (mistake.starts_with("swap")) {
    ncclGroupStart();
    ncclSend(vector + 2 * rank, errs("swap_count") ? 2 : 1, ncclFloat32, 1 - rank, comm, nullptr);
    if (!errs("swap_missing")) ncclRecv(vector + 3, 1, ncclFloat32, 1 - rank, comm, nullptr);
    ncclGroupEnd();
  }
  cudaMemcpy(values.data(), vector, sizeof values, cudaMemcpyDeviceToHost);
  ncclCommDestroy(comm);
  cudaFree(memory);
  if (rank == 0) std::printf("%g %g %g %g\n", values[0], values[1], values[2], values[3]);
  return 0;
}

}  // namespace

int main(int argc, char** argv) {
  const std::string mistake = argc > 1 ? argv[1] : "";
  ncclUniqueId id{};
  ncclGetUniqueId(&id);
  const pid_t child = fork();
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);  // As mpirun would end it, after a finding on rank 0 alone.
  const int code = run_rank(child == 0 ? 1 : 0, id, mistake);
  if (child > 0) waitpid(child, nullptr, 0);
  return code;
}
