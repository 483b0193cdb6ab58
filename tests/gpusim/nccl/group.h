#pragma once

#include <nccl.h>

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

namespace facet::gpusim {

// The processes of one communicator, which meet in shared memory on this machine.
class Group {
 public:
  static constexpr int kMaxRanks = 16;

  // Makes the shared memory that the id names.
  static ncclUniqueId create();

  // Returns once all ranks have joined.
  Group(const ncclUniqueId& id, int rank, int size);
  Group(const Group&) = delete;
  Group& operator=(const Group&) = delete;
  ~Group();

  int rank() const { return rank_; }
  int size() const { return size_; }

  // Every rank's bytes, in rank order. It is a finding unless all ranks describe their call in the same words.
  std::vector<std::vector<uint8_t>> exchange(const std::string& call, std::span<const uint8_t> mine);

  // One end of a send and its receive.
  struct Message {
    int peer = 0;
    bool sends = false;
    std::vector<uint8_t> bytes;  // Sized already, also to receive.
    size_t done = 0;
  };

  // Moves the messages together, and those in one direction between two ranks in order. A send ends only once it is
  // received. It is a finding if the two ends differ in size.
  void trade(std::vector<Message>& messages);

 private:
  struct Mailbox;

  bool advance(Message& message);
  void meet(const std::string& call);

  int rank_;
  int size_;
  Mailbox* mailboxes_;
};

}  // namespace facet::gpusim
