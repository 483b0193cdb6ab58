#pragma once

#include <atomic>
#include <filesystem>
#include <optional>
#include <string>
#include <thread>

#include "dist/internal/launch.h"
#include "facet/dist/ranks.h"

namespace facet {

// Stops all the tasks of one launch that are not one MPI job and yet were given the same run folder. The folder's lock
// would let one of them train alone, on an allocation meant for all. For any other process this does nothing.
//
// Such tasks can meet only in the folder. Each writes its name to the file `.launch` there, and keeps reading it. One
// that finds another task's name writes `.launch.refused`, which no slow task's name can overwrite. The others then
// find that, however late they start.
class TaskClaim {
 public:
  // Gives the other tasks a moment to arrive, and then calls check(). One that arrives later makes it request a stop.
  TaskClaim(const std::filesystem::path& folder, const Place& place);
  TaskClaim(const TaskClaim&) = delete;
  TaskClaim& operator=(const TaskClaim&) = delete;
  ~TaskClaim();

  // Throws InputError if another task has come.
  void check() const;

 private:
  std::string entry_for(const std::string& holder) const;
  std::string read_entry(const std::filesystem::path& path) const;
  void write_entry(const std::filesystem::path& path, const std::string& holder) const;
  bool meets_another();

  std::optional<LaunchedTask> task_;
  std::filesystem::path file_, refusal_;
  bool made_folder_ = false;
  std::atomic<bool> shared_ = false;
  std::jthread watcher_;
};

}  // namespace facet
