package schemas

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// TenantSettings say how a tenant's history is stored. History is kept for as long as
// either PITR or GCHorizon asks for it.
type TenantSettings struct {
	PITR               time.Duration `json:"pitr_ns"`
	GCHorizon          int64         `json:"gc_horizon"`          // Bytes of WAL behind each head.
	CheckpointDistance int64         `json:"checkpoint_distance"` // Bytes of WAL between flushes; 0 for the pageserver's.
	SuspendAfter       time.Duration `json:"suspend_after_ns"`    // How long a woken endpoint idles before it stops; 0 for ever.
	// SplitThreshold is the share of a branch's logical size past which a partition splits; 0 for never.
	SplitThreshold int64 `json:"split_threshold,omitempty"`
	// Imported is zero for a tenant that was not imported.
	Imported ImportedSettings `json:"imported,omitzero"`
}

// DefaultSettings returns the settings of a new tenant.
func DefaultSettings() TenantSettings {
	return TenantSettings{PITR: 7 * day, GCHorizon: 64 << 20, SuspendAfter: 5 * time.Minute}
}

// minCheckpointDistance keeps a forgotten unit from making a layer of every record.
const minCheckpointDistance = 16 << 10

// setting is one field of TenantSettings, as users write it.
type setting struct {
	show func(TenantSettings) string
	set  func(s *TenantSettings, text string) error
}

var settings = map[string]setting{
	"pitr": {
		show: func(s TenantSettings) string { return FormatDuration(s.PITR) },
		set:  func(s *TenantSettings, text string) (err error) { s.PITR, err = ParseDuration(text); return err },
	},
	"gc_horizon": {
		show: func(s TenantSettings) string { return FormatSize(s.GCHorizon) },
		set:  func(s *TenantSettings, text string) (err error) { s.GCHorizon, err = ParseSize(text); return err },
	},
	"suspend_after": {
		show: func(s TenantSettings) string { return FormatDuration(s.SuspendAfter) },
		set: func(s *TenantSettings, text string) (err error) {
			s.SuspendAfter, err = ParseDuration(text)
			return err
		},
	},
	"checkpoint_distance": {
		show: func(s TenantSettings) string { return FormatSize(s.CheckpointDistance) },
		set:  setCheckpointDistance,
	},
	"split_threshold": {show: showSplitThreshold, set: setSplitThreshold},
}

// minSplitThreshold keeps a forgotten unit from splitting a tenant as far as it can go.
const minSplitThreshold = 1 << 20

func showSplitThreshold(s TenantSettings) string {
	if s.SplitThreshold == 0 {
		return "off"
	}
	return FormatSize(s.SplitThreshold)
}

func setSplitThreshold(s *TenantSettings, text string) (err error) {
	if strings.EqualFold(text, "off") {
		text = "0"
	}
	s.SplitThreshold, err = ParseSize(text)
	if s.SplitThreshold != 0 && s.SplitThreshold < minSplitThreshold {
		return Errorf(CodeInvalid, "%q is too small, and a split cannot be undone: write at least %s, or off", text, FormatSize(minSplitThreshold))
	}
	return err
}

func setCheckpointDistance(s *TenantSettings, text string) (err error) {
	s.CheckpointDistance, err = ParseSize(text)
	if s.CheckpointDistance != 0 && s.CheckpointDistance < minCheckpointDistance {
		return Errorf(CodeInvalid, "%q is too small: write at least %s, or 0 for the pageserver's own", text, FormatSize(minCheckpointDistance))
	}
	return err
}

// Text returns each setting by its name, as With reads it.
func (s TenantSettings) Text() map[string]string {
	text := map[string]string{}
	for name, setting := range s.known() {
		text[name] = setting.show(s)
	}
	return text
}

// With returns the settings with some of them changed. The value "default" puts one back.
func (s TenantSettings) With(changes map[string]string) (TenantSettings, error) {
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		setting, known := s.known()[name]
		if !known {
			return TenantSettings{}, Errorf(CodeInvalid, "there is no setting %q: the settings are %s", name, strings.Join(slices.Sorted(maps.Keys(s.known())), ", "))
		}
		text := changes[name]
		if strings.EqualFold(text, "default") {
			text = setting.show(DefaultSettings())
		}
		if err := setting.set(&s, text); err != nil {
			return TenantSettings{}, Errorf(CodeInvalid, "cannot set %s: %w", name, err)
		}
	}
	return s, nil
}
