#include "nccl/group.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstring>
#include <set>
#include <thread>

#include "finding.h"

namespace facet::gpusim {

// Only its own rank writes to it, but for a peer that empties its outbox. New shared memory is zero, which is its
// starting state.
struct Group::Mailbox {
  struct Outbox {
    std::atomic<uint64_t> filled;
    std::atomic<uint64_t> emptied;
    size_t message_size;
    std::array<uint8_t, 1 << 12> bytes;
  };

  std::array<Outbox, kMaxRanks> outboxes;
  std::atomic<uint64_t> meetings;
  std::atomic<bool> left;
  std::array<char, 256> call;
  std::array<uint8_t, 1 << 16> bytes;
};

ncclUniqueId Group::create() {
  ncclUniqueId id{};
  const auto now = static_cast<long long>(std::chrono::steady_clock::now().time_since_epoch().count());
  format("/gpusim-nccl-%d-%lld", getpid(), now).copy(id.internal, sizeof id.internal - 1);
  const int descriptor = shm_open(id.internal, O_RDWR | O_CREAT | O_EXCL, 0600);
  if (descriptor < 0 || ftruncate(descriptor, kMaxRanks * sizeof(Mailbox)) != 0) {
    report(format("cannot create shared memory for NCCL: %s", std::strerror(errno)));
  }
  close(descriptor);
  return id;
}

Group::Group(const ncclUniqueId& id, int rank, int size) : rank_(rank), size_(size) {
  const std::string name(id.internal, strnlen(id.internal, sizeof id.internal));
  const int descriptor = shm_open(name.c_str(), O_RDWR, 0);
  void* memory = mmap(nullptr, kMaxRanks * sizeof(Mailbox), PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
  if (memory == MAP_FAILED) report("ncclCommInitRank was given an id that no ncclGetUniqueId on this machine made");
  close(descriptor);
  mailboxes_ = static_cast<Mailbox*>(memory);
  meet("ncclCommInitRank");
  shm_unlink(name.c_str());
}

Group::~Group() {
  mailboxes_[rank_].left = true;
  munmap(mailboxes_, kMaxRanks * sizeof(Mailbox));
}

void Group::meet(const std::string& call) {
  const uint64_t meeting = ++mailboxes_[rank_].meetings;
  for (int peer = 0; peer < size_; ++peer) {
    const Mailbox& other = mailboxes_[peer];
    while (other.meetings < meeting) {
      if (other.left && other.meetings < meeting) {
        report(format("mismatched collectives: rank %d waits in %s, but rank %d has destroyed its communicator", rank_,
                      call.c_str(), peer));
      }
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
  }
}

std::vector<std::vector<uint8_t>> Group::exchange(const std::string& call, std::span<const uint8_t> mine) {
  Mailbox& own = mailboxes_[rank_];
  own.call = {};
  call.copy(own.call.data(), own.call.size() - 1);
  std::vector<std::vector<uint8_t>> all(size_);
  do {
    const size_t count = std::min(mine.size(), own.bytes.size());
    std::copy_n(mine.begin(), count, own.bytes.begin());
    mine = mine.subspan(count);
    meet(call);
    for (int peer = 0; peer < size_; ++peer) {
      const Mailbox& other = mailboxes_[peer];
      if (other.call != own.call) {
        report(format("mismatched collectives: rank %d calls %s, but rank %d calls %s", rank_, own.call.data(), peer,
                      other.call.data()));
      }
      all[peer].insert(all[peer].end(), other.bytes.begin(), other.bytes.begin() + count);
    }
    meet(call);
  } while (!mine.empty());
  return all;
}

// Moves the next piece if it can, and returns whether the message has arrived.
bool Group::advance(Message& message) {
  Mailbox::Outbox& box =
      message.sends ? mailboxes_[rank_].outboxes[message.peer] : mailboxes_[message.peer].outboxes[rank_];
  const size_t count = std::min(box.bytes.size(), message.bytes.size() - message.done);
  const bool peer_left = mailboxes_[message.peer].left;
  if ((box.filled == box.emptied) != message.sends) {
    if (peer_left) {
      report(format("rank %d waits in a send or receive, but rank %d has destroyed its communicator", rank_,
                    message.peer));
    }
    return false;
  }
  if (message.sends) {
    if (count == 0) return true;
    box.message_size = message.bytes.size();
    std::copy_n(message.bytes.data() + message.done, count, box.bytes.data());
    ++box.filled;
  } else {
    if (box.message_size != message.bytes.size()) {
      report(format("rank %d sends %zu bytes, but rank %d receives %zu", message.peer, box.message_size, rank_,
                    message.bytes.size()));
    }
    std::copy_n(box.bytes.data(), count, message.bytes.data() + message.done);
    ++box.emptied;
  }
  message.done += count;
  return !message.sends && message.done == message.bytes.size();
}

void Group::trade(std::vector<Message>& messages) {
  std::vector<bool> arrived(messages.size());
  while (true) {
    std::set<std::pair<int, bool>> busy;
    for (size_t i = 0; i < messages.size(); ++i) {
      const std::pair lane(messages[i].peer, messages[i].sends);
      if (arrived[i] || busy.contains(lane)) continue;
      arrived[i] = advance(messages[i]);
      if (!arrived[i]) busy.insert(lane);
    }
    if (busy.empty()) return;
    std::this_thread::sleep_for(std::chrono::microseconds(100));
  }
}

}  // namespace facet::gpusim
