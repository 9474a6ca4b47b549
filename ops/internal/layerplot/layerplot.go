// Package layerplot draws layer files as rectangles of keys and LSNs.
//
// Both spaces are mostly empty, so neither axis is to scale: each gives equal room to
// every stretch between two edges of layers.
package layerplot

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// In pixels.
const (
	width, height            = 1200, 760
	left, right, top, bottom = 110, width - 130, 80, height - 120
	lineHeight               = 16
	keyLabelRoom             = 44
	imageThickness           = 5
	legendStep               = 250
)

// kinds is in the order of drawing, so that images lie on top.
var kinds = []struct {
	kind         schemas.LayerKind
	name, colour string
}{
	{schemas.LayerL0, "L0 deltas", "#e69f00"},
	{schemas.LayerL1, "L1 deltas", "#0072b2"},
	{schemas.LayerImage, "Images", "#009e73"},
}

// axis places values by their rank.
type axis[T cmp.Ordered] struct {
	edges    []T
	from, to float64
}

func newAxis[T cmp.Ordered](edges []T, from, to float64) axis[T] {
	slices.Sort(edges)
	return axis[T]{slices.Compact(edges), from, to}
}

func (a axis[T]) at(value T) float64 {
	rank, _ := slices.BinarySearch(a.edges, value)
	return a.from + (a.to-a.from)*float64(rank)/float64(max(1, len(a.edges)-1))
}

// labelled returns as many edges as have room for a label each.
func (a axis[T]) labelled(room float64) (edges []T) {
	for _, edge := range a.edges {
		if n := len(edges); n == 0 || max(a.at(edge)-a.at(edges[n-1]), a.at(edges[n-1])-a.at(edge)) >= room {
			edges = append(edges, edge)
		}
	}
	return edges
}

type plot struct {
	bytes.Buffer
	keys axis[string]
	lsns axis[schemas.LSN]
}

func (p *plot) add(format string, args ...any) { fmt.Fprintf(&p.Buffer, format+"\n", args...) }

// span returns the LSNs after which and up to which a layer holds history. So a delta
// rests on the image that it follows.
func span(l schemas.Layer) (after, through schemas.LSN) {
	if l.Kind == schemas.LayerImage {
		return l.StartLSN, l.StartLSN
	}
	return l.StartLSN - 1, l.EndLSN - 1
}

// SVG returns a whole document, in which each rectangle has a tooltip.
func SVG(title string, m schemas.LayerMap) []byte {
	var keys []string
	lsns := []schemas.LSN{m.Start, m.Cutoff, m.Head}
	for _, l := range m.Layers {
		after, through := span(l)
		keys, lsns = append(keys, l.StartKey, l.EndKey), append(lsns, after, through)
	}
	p := &plot{keys: newAxis(keys, left, right), lsns: newAxis(lsns, bottom, top)}
	p.add(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`, width, height)
	p.add(`<rect width="100%%" height="100%%" fill="white"/>`)
	p.add(`<text x="%d" y="28" font-size="17">Layers of %s, partition %d</text>`, left, html.EscapeString(title), m.Partition)
	p.drawAxes()
	p.drawLayers(m.Layers)
	p.drawMark("head", m.Head, -4)
	p.drawMark("GC cutoff", m.Cutoff, lineHeight-4)
	p.add(`</svg>`)
	return p.Bytes()
}

func (p *plot) drawAxes() {
	p.add(`<rect x="%d" y="%d" width="%d" height="%d" fill="#f6f6f6"/>`, left, top, right-left, bottom-top)
	for _, lsn := range p.lsns.labelled(lineHeight) {
		p.add(`<text x="%d" y="%.1f" text-anchor="end">%s</text>`, left-8, p.lsns.at(lsn)+4, lsn)
	}
	for _, key := range p.keys.labelled(keyLabelRoom) {
		p.add(`<text transform="translate(%.1f %d) rotate(35)" font-size="11">%s</text>`, p.keys.at(key), bottom+lineHeight, keyLabel(key))
	}
	p.add(`<text x="%d" y="%d" fill="#555">Across: keys, as database/relation:block. Up: LSNs. Neither is to scale.</text>`, left, height-14)
}

func keyLabel(text string) string {
	switch key, err := schemas.ParseKey(text); {
	case err != nil:
		return html.EscapeString(text)
	case key == schemas.Key{}:
		return "start"
	case key == schemas.MaxKey():
		return "end"
	case key.Kind() != schemas.KindPage:
		return fmt.Sprint("metadata ", key.Kind())
	default:
		return fmt.Sprintf("%d/%d:%d", key.Rel().Database, key.Rel().Relation, key.Block())
	}
}

func (p *plot) drawLayers(layers []schemas.Layer) {
	for i, style := range kinds {
		var count, size int64
		p.add(`<g fill="%s" stroke="%[1]s">`, style.colour)
		for _, l := range layers {
			if l.Kind == style.kind {
				count, size = count+1, size+l.Size
				p.drawLayer(l)
			}
		}
		x := left + i*legendStep
		p.add(`<rect x="%d" y="44" width="12" height="12"/></g>`, x)
		p.add(`<text x="%d" y="54">%s: %d, %.1f MiB</text>`, x+18, style.name, count, float64(size)/(1<<20))
	}
	if len(layers) == 0 {
		p.add(`<text x="%d" y="%d" text-anchor="middle">It has no layer files of its own yet.</text>`, (left+right)/2, (top+bottom)/2)
	}
}

func (p *plot) drawLayer(l schemas.Layer) {
	after, through := span(l)
	x, y := p.keys.at(l.StartKey), p.lsns.at(through)
	tall, look := p.lsns.at(after)-y, `fill-opacity="0.3"`
	if l.Kind == schemas.LayerImage {
		y, tall, look = y-imageThickness/2.0, imageThickness, `stroke="white" stroke-width="0.5"`
	}
	tooltip := fmt.Sprintf("%s, %d bytes\nkeys %s to %s\nLSNs %s to %s", l.Kind, l.Size, l.StartKey, l.EndKey, l.StartLSN, through)
	p.add(`<rect class="%s" x="%.2f" y="%.2f" width="%.2f" height="%.2f" %s><title>%s</title></rect>`,
		l.Kind, x, y, p.keys.at(l.EndKey)-x, tall, look, html.EscapeString(tooltip))
}

// drawMark draws a line at an LSN. Two that coincide keep their labels apart by shift.
func (p *plot) drawMark(name string, lsn schemas.LSN, shift float64) {
	y := p.lsns.at(lsn)
	p.add(`<path d="M%d %.1fH%d" stroke="#333" stroke-dasharray="6 4"/>`, left, y, right+80)
	p.add(`<text x="%d" y="%.1f">%s</text>`, right+8, y+shift, name)
}
