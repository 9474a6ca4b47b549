package page

import "github.com/pgvarve/varve/schemas"

// A page is summed as rows of 32 words. Each column has its own FNV-like hash, which
// takes two more rows of zeros at the end, and the hashes are then folded together.
const (
	columns  = 32
	wordSize = 4
	rowSize  = columns * wordSize
	fnvPrime = 16777619
)

// columnSeeds are part of PostgreSQL's page format.
var columnSeeds = [columns]uint32{
	0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
	0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
	0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
	0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
}

func mix(v uint32) uint32 { return v*fnvPrime ^ v>>17 }

// SetChecksum stores the checksum that the page has at block. A new page has none.
func (p *Page) SetChecksum(block schemas.BlockNumber) {
	if p.IsNew() {
		return
	}
	p.set(checksumAt, 0)
	sum := uint32(block)
	// Four columns at a time stay in registers, and hide the multiplier's latency.
	for column := 0; column < columns; column += 4 {
		a, b, c, d := columnSeeds[column], columnSeeds[column+1], columnSeeds[column+2], columnSeeds[column+3]
		for at := column * wordSize; at <= Size-4*wordSize; at += rowSize {
			words := (*[4 * wordSize]byte)(p[at:])
			a = mix(a ^ le.Uint32(words[:]))
			b = mix(b ^ le.Uint32(words[wordSize:]))
			c = mix(c ^ le.Uint32(words[2*wordSize:]))
			d = mix(d ^ le.Uint32(words[3*wordSize:]))
		}
		sum ^= mix(mix(a)) ^ mix(mix(b)) ^ mix(mix(c)) ^ mix(mix(d))
	}
	p.set(checksumAt, int(sum%0xFFFF)+1) // Never 0.
}
