package schemas

import (
	"encoding/json"
	"reflect"
	"strconv"
	"testing"
)

func TestSafekeeperListIsReadAsItIsWritten(t *testing.T) {
	const list = "g#42:sk-0.example:6401,[::1]:6402"
	want := SafekeeperRoute{Generation: 42, Nodes: []Node{{Data: "sk-0.example:6401"}, {Data: "[::1]:6402"}}}
	object, err := json.Marshal(want)
	if err != nil || want.String() != list {
		t.Fatalf("got %q, %v", want.String(), err)
	}
	for _, text := range []string{strconv.Quote(list), string(object)} {
		var got SafekeeperRoute
		if err := json.Unmarshal([]byte(text), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %#v, %v", text, got, err)
		}
	}
	if got, err := ParseSafekeeperRoute("a:1, b:2"); err != nil || got.String() != "g#0:a:1,b:2" {
		t.Errorf("without a generation: got %v, %v", got, err)
	}
}

func TestBadSafekeeperListIsRefused(t *testing.T) {
	for _, text := range []string{"", "g#1:", "g#:a:1", "g#-1:a:1", "g#4294967296:a:1", "g#1:a", "g#1::1", "g#1:a:0", "g#1:a:65536", "g#1:a:1,", "g#1:a:1,a:1"} {
		if _, err := ParseSafekeeperRoute(text); CodeOf(err) != CodeInvalid {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
