//! Fast search for any of a few bytes where matches are close together, as in a line of COPY.

const ONES: u64 = u64::from_le_bytes([1; 8]);

/// The index of the first of `stops` from `at` on, or else the length.
#[inline(always)]
pub fn next_of(line: &[u8], mut at: usize, stops: [u8; 3]) -> usize {
    // Eight bytes at a time. Only the lowest set bit is sure to be a match, and it is all that we need.
    while let Some(word) = line[at..].first_chunk().map(|word| u64::from_le_bytes(*word)) {
        let zeroed = stops.map(|stop| word ^ (ONES * u64::from(stop)));
        let found = zeroed.into_iter().fold(0, |found, word| found | word.wrapping_sub(ONES) & !word) & (ONES << 7);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    line[at..].iter().position(|byte| stops.contains(byte)).map_or(line.len(), |length| at + length)
}

/// Iterates over the indexes of the bytes that are among `stops`, searching 64 bytes at a time.
pub struct Places<'a> {
    bytes: &'a [u8],
    stops: [u8; 4],
    /// The end of the last block searched. `found` has a bit for each of its matches not yet returned.
    searched: usize,
    found: u64,
}

impl<'a> Places<'a> {
    pub fn new(bytes: &'a [u8], stops: [u8; 4]) -> Self {
        Self { bytes, stops, searched: 0, found: 0 }
    }
}

#[inline(never)]
fn stops_in(block: &[u8; 64], [a, b, c, d]: [u8; 4]) -> u64 {
    /// Moves the lowest bit of each byte of a word to the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut flags = [0; 64];
    for (flag, byte) in flags.iter_mut().zip(block) {
        *flag = u8::from((*byte == a) | (*byte == b) | (*byte == c) | (*byte == d));
    }
    flags.as_chunks().0.iter().rfold(0, |bits, word| bits << 8 | u64::from_le_bytes(*word).wrapping_mul(GATHER) >> 56)
}

impl Iterator for Places<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        while self.found == 0 {
            let rest = self.bytes.get(self.searched..)?;
            self.found = match rest.first_chunk() {
                Some(block) => stops_in(block, self.stops),
                None => rest.iter().rfold(0, |bits, byte| bits << 1 | u64::from(self.stops.contains(byte))),
            };
            self.searched += 64;
        }
        let place = self.searched - 64 + self.found.trailing_zeros() as usize;
        self.found &= self.found - 1;
        Some(place)
    }
}
