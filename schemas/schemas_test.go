package schemas

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestLSNIsReadAsPeopleWriteIt(t *testing.T) {
	for text, want := range map[string]LSN{"0/16B3748": 0x16B3748, " 0/16b3748\n": 0x16B3748, "FFFFFFFF/00000001": 0xFFFFFFFF00000001} {
		if got, err := ParseLSN(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "16B3748", "0/", "/1", "0/1/2", "0/100000000", "-1/0", "0x0/1", "g/1"} {
		if got, err := ParseLSN(text); CodeOf(err) != CodeInvalid {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestNamesAreChecked(t *testing.T) {
	id := NewTenantID().String()
	for _, c := range []struct {
		check     func(string) error
		good, bad []string
	}{
		{CheckTenantName, []string{"shop", "Shop-2_a.b", "7"}, []string{"", "a/b", "..", "-x", "a b", "a\n", "o'x", id, strings.Repeat("a", 64)}},
		{CheckBranchName, []string{"main", "feature/JIRA-12_fix", "v1.2", "größe", "o'brien$(x)"},
			[]string{"", "/a", "a/", "a//b", "../a", "a..b", ".a", "a.lock", "a b", "a\nb", "-a", "a*", "@", "\xff", id, strings.Repeat("a", 256)}},
	} {
		for _, name := range c.good {
			if err := c.check(name); err != nil {
				t.Error(err)
			}
		}
		for _, name := range c.bad {
			if CodeOf(c.check(name)) != CodeInvalid {
				t.Errorf("%q was accepted", name)
			}
		}
	}
}

func TestNodeIDMayBeQuoted(t *testing.T) {
	for text, want := range map[string]NodeID{`2`: 2, `"2"`: 2, `-1`: 0, `2.5`: 0, `"two"`: 0} {
		var got NodeID
		if err := json.Unmarshal([]byte(text), &got); got != want || (err == nil) != (want != 0) {
			t.Errorf("%s: got %d, %v", text, got, err)
		}
	}
}

func TestKeyLayoutIsStable(t *testing.T) {
	rel := RelTag{Tablespace: 0x67F, Database: 0x32BE, Relation: 0x4000, Fork: ForkVisibility}
	key := NewKey(KindPage, rel, 0x70FF)
	if key.String() != "000000067F000032BE0000400002000070FF" || key.Rel() != rel || key.Next() != key.WithBlock(0x7100) {
		t.Fatalf("got %s, then %s", key, key.Next())
	}
}

func TestPageHashIsStableAndIgnoresTheDatabase(t *testing.T) {
	const want PartitionHash = 0xc13b833e
	for _, database := range []OID{1, 5} {
		for _, block := range []BlockNumber{StripeBlocks, 2*StripeBlocks - 1} {
			if got := HashPage(RelTag{Database: database, Relation: 16384}, block); got != want {
				t.Errorf("database %d, block %d: got %#x", database, block, got)
			}
		}
	}
}

func TestSecretIsNotPrinted(t *testing.T) {
	if text := fmt.Sprintf("%v %+v", Secret("hunter2"), EndpointSpec{Password: "hunter2"}); strings.Contains(text, "hunter2") {
		t.Fatal(text)
	}
}
