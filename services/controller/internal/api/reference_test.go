package api

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/rest"
)

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../../../../docs/api.md"
	document, err := new(API).Mount(rest.NewServer(schemas.RoleController, fixture.Token))
	fixture.Must(t, err)
	want := reference(document)
	if *update {
		fixture.Must(t, os.WriteFile(path, []byte(want), 0o644))
	}
	if got, err := os.ReadFile(path); string(got) != want {
		t.Errorf("docs/api.md is out of date: run `make docs` (%v)", err)
	}
}

const introduction = "<!-- Generated from the routes by `make docs`. Do not edit. -->\n\n# REST API\n\n%s\n\n" +
	"Send `Authorization: Bearer TOKEN`, with what `varve token` prints. An error is an RFC 9457 problem document.\n" +
	"[Operating Varve](operations.md#rest) has an example, and [openapi.yaml](../schemas/openapi.yaml) is this page for programs.\n"

var tableText = strings.NewReplacer("|", `\|`, "<", "&lt;", "\n", " ")

func reference(document *huma.OpenAPI) string {
	var index, routes, types strings.Builder
	for _, route := range slices.Sorted(maps.Keys(document.Paths)) {
		item := document.Paths[route]
		for _, op := range []*huma.Operation{item.Get, item.Post, item.Put, item.Patch, item.Delete} {
			if op != nil {
				fmt.Fprintf(&index, "| [`%s %s`](#%s) | %s |\n", op.Method, route, op.OperationID, tableText.Replace(op.Summary))
				routes.WriteString(describeRoute(op))
			}
		}
	}
	named := document.Components.Schemas.Map()
	for _, name := range slices.Sorted(maps.Keys(named)) {
		fmt.Fprintf(&types, "\n### %s\n\n| Field | Type | Required | |\n| --- | --- | --- | --- |\n", name)
		for _, field := range slices.Sorted(maps.Keys(named[name].Properties)) {
			s := named[name].Properties[field]
			fmt.Fprintf(&types, "| `%s` | %s | %s | %s |\n", field, typeOf(s), yesIf(slices.Contains(named[name].Required, field)), tableText.Replace(s.Description))
		}
	}
	return fmt.Sprintf(introduction, document.Info.Description) + "\n| Route | Does |\n| --- | --- |\n" + index.String() +
		"\n## Routes\n" + routes.String() + "\n## Types\n" + types.String()
}

func describeRoute(op *huma.Operation) string {
	text := fmt.Sprintf("\n### %s\n\n`%s %s`\n\n%s\n\n| Part | Type | Required | |\n| --- | --- | --- | --- |\n",
		op.OperationID, op.Method, op.Path, strings.TrimSpace(op.Summary+". "+op.Description))
	for _, p := range op.Parameters {
		about := p.Description
		if p.Schema != nil && p.Schema.Default != nil {
			about += fmt.Sprintf(" (default %v)", p.Schema.Default)
		}
		text += fmt.Sprintf("| `%s`, in the %s | %s | %s | %s |\n", p.Name, p.In, typeOf(p.Schema), yesIf(p.Required), tableText.Replace(about))
	}
	if body := op.RequestBody; body != nil {
		text += fmt.Sprintf("| Body | %s | %s | %s |\n", contentOf(body.Content), yesIf(body.Required), tableText.Replace(body.Description))
	}
	for _, status := range slices.Sorted(maps.Keys(op.Responses)) {
		if response := op.Responses[status]; status != "default" {
			text += fmt.Sprintf("| Answer %s | %s | | %s |\n", status, contentOf(response.Content), tableText.Replace(response.Description))
		}
	}
	return text
}

func contentOf(content map[string]*huma.MediaType) string {
	var kinds []string
	for _, media := range slices.Sorted(maps.Keys(content)) {
		if strings.HasSuffix(media, "json") {
			kinds = append(kinds, typeOf(content[media].Schema))
		} else {
			kinds = append(kinds, "`"+media+"`")
		}
	}
	return strings.Join(kinds, " or ")
}

func typeOf(s *huma.Schema) string {
	switch {
	case s == nil:
		return "any"
	case s.Ref != "":
		name := path.Base(s.Ref)
		return fmt.Sprintf("[%s](#%s)", name, strings.ToLower(name))
	case s.Type == huma.TypeArray:
		return "list of " + typeOf(s.Items)
	case len(s.Enum) > 0:
		return "one of " + strings.ReplaceAll(strings.Trim(fmt.Sprint(s.Enum), "[]"), " ", ", ")
	case s.Format == "date-time":
		return "time"
	}
	if values, ok := s.AdditionalProperties.(*huma.Schema); ok {
		return "map of " + typeOf(values)
	}
	if s.Type != "" {
		return s.Type
	}
	var choices []string
	for _, choice := range slices.Concat(s.AnyOf, s.OneOf) {
		choices = append(choices, typeOf(choice))
	}
	return cmp.Or(strings.Join(choices, " or "), "any")
}

func yesIf(holds bool) string {
	if holds {
		return "yes"
	}
	return ""
}
