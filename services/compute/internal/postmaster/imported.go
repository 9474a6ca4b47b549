package postmaster

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/conf"
)

// importedSettings returns the end of an imported tenant's command line, which keeps a
// branch of production from acting as production unless the tenant's settings ask for it.
// What a branch has set for itself goes before what its source had.
func importedSettings(imported *schemas.Imported, file []byte) (settings []string) {
	if imported == nil {
		return nil
	}
	const workers = "max_logical_replication_workers"
	if !imported.Subscriptions {
		settings = append(settings, workers+"=0")
	} else if conf.Value(file, workers) == "0" { // As the import left it.
		settings = append(settings, workers+"=4")
	}
	inherit := func(name, kept string) {
		if _, own := conf.Whole(file, name); !own {
			value, _ := conf.Whole(file, kept)
			settings = append(settings, name+"="+value)
		}
	}
	if imported.Libraries {
		inherit("shared_preload_libraries", conf.SourceLibraries)
	}
	// With no command, WAL would pile up for ever.
	if imported.Archiving && conf.Value(file, "archive_command")+conf.Value(file, conf.SourceArchiving) != "" {
		settings = append(settings, "archive_mode=on")
		inherit("archive_command", conf.SourceArchiving)
	}
	return settings
}
