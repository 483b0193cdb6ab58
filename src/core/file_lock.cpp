#include "core/internal/file_lock.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstring>
#include <thread>
#include <utility>

#include "facet/core/log.h"

namespace facet {
namespace {

bool still_names(const std::filesystem::path& file, int descriptor) {
  struct stat opened{}, named{};
  return fstat(descriptor, &opened) == 0 && stat(file.c_str(), &named) == 0 && opened.st_ino == named.st_ino;
}

// A file that exists only to be locked must also open for other users, or they would go ahead without the lock.
int open_lock_file(const std::filesystem::path& file, bool for_anyone) {
  const int descriptor = open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666);
  if (!for_anyone) return descriptor;
  // In a sticky folder, O_CREAT is refused for another user's file whatever its mode.
  if (descriptor < 0) return errno == EACCES ? open(file.c_str(), O_RDWR | O_CLOEXEC) : descriptor;
  struct stat status{};
  if (lstat(file.c_str(), &status) == 0 && S_ISREG(status.st_mode) && status.st_size == 0) fchmod(descriptor, 0666);
  return descriptor;
}

}  // namespace

FileLock::Outcome FileLock::try_lock(const std::filesystem::path& file) {
  file_ = file;
  descriptor_ = open_lock_file(file, afterwards_ == Afterwards::kRemoveFile);
  if (descriptor_ < 0) return Outcome::kUnwritable;
  if (flock(descriptor_, LOCK_EX | LOCK_NB) == 0) {
    // The last holder may have removed the file since it was opened here, and then this lock excludes nobody.
    if (still_names(file, descriptor_)) return Outcome::kTaken;
  } else if (errno != EWOULDBLOCK) {
    const char* reason = std::strerror(errno);
    log_warning("cannot lock {} ({}); start no second job in it", file.parent_path().string(), reason);
    return Outcome::kTaken;
  }
  close(std::exchange(descriptor_, -1));
  return Outcome::kBusy;
}

void FileLock::release() {
  if (descriptor_ < 0) return;
  if (afterwards_ == Afterwards::kRemoveFile) unlink(file_.c_str());
  close(std::exchange(descriptor_, -1));
}

void run_in_turn(const std::filesystem::path& lock_file, const std::function<void()>& work) {
  FileLock lock(FileLock::Afterwards::kRemoveFile);
  while (lock.try_lock(lock_file) == FileLock::Outcome::kBusy)
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  work();
}

}  // namespace facet
