package main

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// The chart's layout, in pixels. Its axis is logarithmic, and a ratio of 1 is at chartOne.
const (
	chartWidth, chartTop, chartPitch = 960, 44, 34
	chartOne, chartOctave            = 690, 56
	chartOctaves                     = 4
)

// chart draws the rows that have an aim. Better is always to the right, so a ratio of times is inverted.
func chart(rows []row) []byte {
	var body strings.Builder
	y := chartTop
	for _, r := range rows {
		if r.aim == 0 {
			continue
		}
		at := func(ratio float64) float64 {
			octaves := math.Log2(ratio)
			if r.atMost != 0 {
				octaves = -octaves
			}
			return chartOne + chartOctave*max(-chartOctaves, min(chartOctaves, octaves))
		}
		colour, end := "#2a7f62", at(r.ratio())
		if r.missed() {
			colour = "#c0392b"
		}
		fmt.Fprintf(&body, `<text x="8" y="%d">%s</text><text x="8" y="%d" fill="#666" font-size="11">%.2f × %s</text>`,
			y+10, html.EscapeString(r.measure), y+24, r.ratio(), html.EscapeString(r.baseline))
		fmt.Fprintf(&body, `<rect x="%.0f" y="%d" width="%.0f" height="16" fill="%s"/>`, min(end, chartOne), y+3, max(2, math.Abs(end-chartOne)), colour)
		fmt.Fprintf(&body, `<path d="M%.0f %dv22" stroke="#000" stroke-width="2"/><circle cx="%.0f" cy="%d" r="4" fill="#fff" stroke="#000"/>`+"\n",
			at(r.atLeast+r.atMost), y, at(r.aim), y+11)
		y += chartPitch
	}
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`+"\n", chartWidth, y+4)
	svg.WriteString(`<rect width="100%" height="100%" fill="#fff"/><text x="8" y="18">Against the baseline, with better to the right. The line is the target, the dot the aim.</text>` + "\n")
	for octave := -chartOctaves; octave <= chartOctaves; octave++ {
		x, label := chartOne+octave*chartOctave, fmt.Sprint(1<<max(octave, -octave), "×")
		fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#ddd"/><text x="%[1]d" y="%[4]d" text-anchor="middle" font-size="11">%[5]s</text>`+"\n", x, chartTop-4, y, chartTop-8, label)
	}
	return []byte(svg.String() + body.String() + "</svg>\n")
}
