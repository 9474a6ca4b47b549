package schemas

import (
	"maps"
	"strings"
)

// Reach says on which branches of an imported tenant something is on.
type Reach string

// The reaches.
const (
	ReachOff  Reach = "off"
	ReachMain Reach = "main"
	ReachAll  Reach = "all"
)

// ImportedSettings are those that only an imported tenant has. The first three let a branch
// do what its source did to the world outside.
type ImportedSettings struct {
	Subscriptions Reach  `json:"subscriptions"`
	Libraries     Reach  `json:"libraries"`
	Archiving     Reach  `json:"archiving"`
	Database      string `json:"database,omitempty"` // The one that URLs name.
}

// DefaultImported returns the settings of a tenant that has just been imported.
func DefaultImported() ImportedSettings {
	return ImportedSettings{Subscriptions: ReachOff, Libraries: ReachOff, Archiving: ReachOff}
}

// Imported is what ImportedSettings mean for one endpoint.
type Imported struct {
	Subscriptions bool   `json:"subscriptions,omitempty"`
	Libraries     bool   `json:"libraries,omitempty"`
	Archiving     bool   `json:"archiving,omitempty"`
	Database      string `json:"database,omitempty"`
}

// ImportedOn returns nil for a tenant that was not imported. The settings may be nil.
func (s *TenantSettings) ImportedOn(branch string) *Imported {
	if s == nil || s.Imported == (ImportedSettings{}) {
		return nil
	}
	on := func(r Reach) bool { return r == ReachAll || r == ReachMain && branch == MainBranch }
	return &Imported{on(s.Imported.Subscriptions), on(s.Imported.Libraries), on(s.Imported.Archiving), s.Imported.Database}
}

// DefaultDatabase is the one that initdb makes for clients.
const DefaultDatabase = "postgres"

// Database returns the one that the tenant's URLs name. The settings may be nil.
func (s *TenantSettings) Database() string {
	if s == nil || s.Imported.Database == "" {
		return DefaultDatabase
	}
	return s.Imported.Database
}

var importedSettings = map[string]setting{
	"source_subscriptions": reachSetting(func(s *TenantSettings) *Reach { return &s.Imported.Subscriptions }),
	"source_libraries":     reachSetting(func(s *TenantSettings) *Reach { return &s.Imported.Libraries }),
	"source_archiving":     reachSetting(func(s *TenantSettings) *Reach { return &s.Imported.Archiving }),
	"database":             {show: func(s TenantSettings) string { return s.Database() }, set: setDatabase},
}

func reachSetting(field func(*TenantSettings) *Reach) setting {
	return setting{
		show: func(s TenantSettings) string {
			if *field(&s) == "" {
				return string(ReachOff)
			}
			return string(*field(&s))
		},
		set: func(s *TenantSettings, text string) error {
			reach := Reach(strings.ToLower(text))
			if reach != ReachOff && reach != ReachMain && reach != ReachAll {
				return Errorf(CodeInvalid, "%q names no branches: write %s, %s or %s", text, ReachOff, ReachMain, ReachAll)
			}
			*field(s) = reach
			return nil
		},
	}
}

func setDatabase(s *TenantSettings, name string) error {
	const maxBytes = 63
	if name == "" || len(name) > maxBytes || strings.ContainsRune(name, 0) {
		return Errorf(CodeInvalid, "%q cannot be a database's name: give one of 1 to %d bytes", name, maxBytes)
	}
	s.Imported.Database = name
	return nil
}

// known returns the settings that this tenant has, by name.
func (s TenantSettings) known() map[string]setting {
	if s.Imported == (ImportedSettings{}) {
		return settings
	}
	all := maps.Clone(settings)
	maps.Copy(all, importedSettings)
	return all
}
