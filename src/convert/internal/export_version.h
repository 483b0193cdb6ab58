#pragma once

namespace facet {

// facet_export_version, in the config.json of an ordinary export.
inline constexpr int kExportVersion = 2;

}  // namespace facet
