//! A blocked Bloom filter: each key sets six bits of one 64-byte line, so a test costs one cache
//! miss. At ten bits a key, about one absent key in a hundred passes.

const LINE_BYTES: usize = 64;
const BITS_PER_KEY: usize = 10;

/// The bits that a key sets. A shard's keys share their hash's high bits, so the hash is mixed again.
#[inline]
fn bits(hash: u64, filter_bytes: usize) -> impl Iterator<Item = usize> {
    let line = (((hash & 0xFFFF_FFFF) * (filter_bytes / LINE_BYTES) as u64) >> 32) as usize;
    let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (1..=6).map(move |i| line * LINE_BYTES * 8 + (mixed >> (64 - 9 * i)) as usize % (LINE_BYTES * 8))
}

pub fn build(hashes: &[u64]) -> Vec<u8> {
    let mut filter = vec![0; (hashes.len() * BITS_PER_KEY).div_ceil(LINE_BYTES * 8) * LINE_BYTES];
    for hash in hashes {
        bits(*hash, filter.len()).for_each(|bit| filter[bit / 8] |= 1 << (bit % 8));
    }
    filter
}

#[inline]
pub fn may_contain(filter: &[u8], hash: u64) -> bool {
    bits(hash, filter.len()).all(|bit| filter.get(bit / 8).is_none_or(|byte| byte >> (bit % 8) & 1 == 1))
}

#[cfg(test)]
mod tests {
    use windrow_codec::key::hash;

    #[test]
    fn passes_every_key_of_a_shard_and_few_others() {
        let mut of_one_shard = (0u64..).map(|i| hash(&i.to_le_bytes())).filter(|hash| hash >> 61 == 0);
        let present: Vec<_> = of_one_shard.by_ref().take(10_000).collect();
        let filter = super::build(&present);
        assert!(present.iter().all(|hash| super::may_contain(&filter, *hash)));
        assert!(of_one_shard.take(10_000).filter(|hash| super::may_contain(&filter, *hash)).count() < 200);
    }
}
