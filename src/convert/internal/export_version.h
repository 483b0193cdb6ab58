#pragma once

namespace facet {

// facet_export_version, in the config.json of an export.
inline constexpr int kExportVersion = 3;

}  // namespace facet
