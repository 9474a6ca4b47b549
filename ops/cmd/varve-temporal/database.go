package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/server/common/config"
	sqliteplugin "go.temporal.io/server/common/persistence/sql/sqlplugin/sqlite"
	sqliteschema "go.temporal.io/server/schema/sqlite"
	"google.golang.org/protobuf/types/known/durationpb"
)

// retention is how long the history of a finished operation is kept.
const retention = 30 * 24 * time.Hour

// openDatabase returns the settings of the SQLite database in dir, which it
// creates if need be.
func openDatabase(dir string) (*config.SQL, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// The driver reads the name as a URI, in which '?', '#' and '%' are not text.
	if err := os.Chdir(dir); err != nil {
		return nil, err
	}
	const name = "temporal.db"
	if _, err := os.Stat(name); errors.Is(err, fs.ErrNotExist) {
		if err := createDatabase(name); err != nil {
			return nil, fmt.Errorf("create %s: %w", filepath.Join(dir, name), err)
		}
	}
	database := sqlite(name, map[string]string{"journal_mode": "wal", "synchronous": "full"})
	// A worker would register these too, but they would then take effect only after some seconds.
	const keyword = enums.INDEXED_VALUE_TYPE_KEYWORD
	attributes := map[string]enums.IndexedValueType{"Tenant": keyword, "Branch": keyword, "Node": keyword}
	ns, err := sqliteschema.NewNamespaceConfig(clusterName, namespace, false, attributes)
	if err != nil {
		return nil, err
	}
	ns.Detail.Config.Retention = durationpb.New(retention)
	return database, sqliteschema.CreateNamespaces(database, ns)
}

// createDatabase builds the schema under another name, so that a crash leaves
// no half-made database.
func createDatabase(name string) error {
	draft := name + ".new"
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := sqliteschema.SetupSchema(sqlite(draft, map[string]string{"journal_mode": "off", "synchronous": "off"})); err != nil {
		return err
	}
	file, err := os.Open(draft)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(draft, name)
}

func sqlite(name string, pragmas map[string]string) *config.SQL {
	pragmas["mode"] = "rwc"
	return &config.SQL{PluginName: sqliteplugin.PluginName, DatabaseName: name, ConnectAttributes: pragmas}
}
