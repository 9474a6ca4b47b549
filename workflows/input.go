package workflows

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// form is the input of one workflow, with an example for those who mistype it.
type form[T any] struct {
	example string
	check   func(*T) error // Also fills in defaults.
}

// read takes the input as raw JSON, because the SDK's own decoding would drop a
// misspelt field in silence.
//
//workflowcheck:ignore Decoding is a pure function, whatever caches the library keeps.
func (f form[T]) read(raw json.RawMessage) (in T, err error) {
	if fault := decode(raw, &in); fault != "" {
		return in, fail(schemas.CodeInvalid, "cannot read the input: %s; write one JSON object, such as %s", fault, f.example)
	}
	if err := f.check(&in); err != nil {
		return in, fail(schemas.CodeInvalid, "%s", err)
	}
	return in, nil
}

// decode returns what is wrong with raw, if anything.
func decode(raw json.RawMessage, into any) (fault string) {
	if !bytes.HasPrefix(bytes.TrimSpace(raw), []byte("{")) {
		return "it is missing, or not an object"
	}
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if err == nil {
		return ""
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		wanted := "a whole number in range"
		switch mismatch.Type.Kind() {
		case reflect.String:
			wanted = "text in quotes"
		case reflect.Bool:
			wanted = "true or false"
		}
		return `"` + mismatch.Field + `" must be ` + wanted + ", but is a JSON " + mismatch.Value
	}
	if field, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return "there is no field " + field + " (fields: " + fieldsOf(reflect.TypeOf(into).Elem()) + ")"
	}
	return err.Error()
}

func fieldsOf(input reflect.Type) string {
	var names []string
	for field := range input.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.Tag.Get("hidden") == "" {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// required refuses a field that was left out.
func required(field, value, meaning string) error {
	if value == "" {
		return schemas.Errorf(schemas.CodeInvalid, "%q is missing: give %s", field, meaning)
	}
	return nil
}

func requireTenant(value string) error { return required("tenant", value, "the tenant's name or id") }
