#pragma once

#include <filesystem>
#include <functional>

namespace facet {

// An exclusive lock that ends with its holder, however that dies. It is on an ordinary file that is open for writing,
// because NFS shares no other lock between nodes.
class FileLock {
 public:
  enum class Outcome {
    kTaken,
    kBusy,
    kUnwritable,  // errno says why the file could not be opened.
  };

  enum class Afterwards { kKeepFile, kRemoveFile };

  explicit FileLock(Afterwards afterwards) : afterwards_(afterwards) {}
  FileLock(const FileLock&) = delete;
  FileLock& operator=(const FileLock&) = delete;
  ~FileLock() { release(); }

  // Creates the file if need be, and does not wait. A file system without locks gets a warning, and kTaken.
  Outcome try_lock(const std::filesystem::path& file);

  // Ends the lock, if it is held.
  void release();

 private:
  Afterwards afterwards_;
  std::filesystem::path file_;
  int descriptor_ = -1;
};

// Runs `work` once no other process is running its own under the same lock file.
void run_in_turn(const std::filesystem::path& lock_file, const std::function<void()>& work);

}  // namespace facet
