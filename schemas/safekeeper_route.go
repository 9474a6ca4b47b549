package schemas

import (
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
)

const generationPrefix = "g#"

// String returns the route as a list: g#<generation>:host:port,host:port.
func (r SafekeeperRoute) String() string {
	addresses := make([]string, len(r.Nodes))
	for i, node := range r.Nodes {
		addresses[i] = node.Data
	}
	return fmt.Sprintf("%s%d:%s", generationPrefix, r.Generation, strings.Join(addresses, ","))
}

// ParseSafekeeperRoute reads what String wrote. Without the prefix the generation is zero,
// which stands for unknown. The nodes have no ids: a proposer asks each for its own.
func ParseSafekeeperRoute(text string) (route SafekeeperRoute, err error) {
	refuse := func(why string) (SafekeeperRoute, error) {
		return SafekeeperRoute{}, Errorf(CodeInvalid, "%q is not a list of safekeepers, since %s: write it as g#GENERATION:HOST:PORT,HOST:PORT", text, why)
	}
	list, prefixed := strings.CutPrefix(strings.TrimSpace(text), generationPrefix)
	if prefixed {
		var number string
		number, list, _ = strings.Cut(list, ":")
		generation, err := strconv.ParseUint(number, 10, 32)
		if err != nil {
			return refuse(fmt.Sprintf("%q is no generation", number))
		}
		route.Generation = Generation(generation)
	}
	for address := range strings.SplitSeq(list, ",") {
		node := Node{Data: strings.TrimSpace(address)}
		if !isHostAndPort(node.Data) {
			return refuse(fmt.Sprintf("%q is no address", node.Data))
		}
		if slices.Contains(route.Nodes, node) {
			return refuse("it names " + node.Data + " twice")
		}
		route.Nodes = append(route.Nodes, node)
	}
	return route, nil
}

func isHostAndPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	return err == nil && portErr == nil && host != "" && number != 0
}

// UnmarshalJSON takes the list, as a string, as well as the object.
func (r *SafekeeperRoute) UnmarshalJSON(data []byte) (err error) {
	var list string
	if len(data) > 0 && data[0] == '"' {
		if err = json.Unmarshal(data, &list); err == nil {
			*r, err = ParseSafekeeperRoute(list)
		}
		return err
	}
	type object SafekeeperRoute // It lacks this method.
	return json.Unmarshal(data, (*object)(r))
}
