//! Seals, which distinguish a log whose last write was torn by a crash from a log that is damaged.
//!
//! Recovery truncates a file at its first bad batch, and does not notice a missing file. After damage
//! that would drop acknowledged writes and votes. So every batch carries a numbered seal, with a checksum
//! of every group's state.
//!
//! A batch is written only once the one before it is synced; if the bytes that were cut hold a seal
//! from beyond the bad batch, that batch had been acknowledged. And each seal is copied to a file of
//! its own, the witness, once its batch is synced. The witness is never synced, so it may lag but cannot be ahead.

#[derive(Clone, Copy)]
pub struct Seal {
    /// A random marker by which seals are found in a file, so that no user's row can imitate one.
    mark: [u8; 16],
    /// Rises by one with each batch.
    pub number: u64,
    /// The XOR of the hashes of all groups' records.
    pub sum: u64,
}

impl Seal {
    pub fn first() -> Self {
        Self { mark: fastrand::u128(..).to_le_bytes(), number: 0, sum: 0 }
    }

    /// Parses a seal. `None` unless `bytes` begin with a whole one whose checksum matches.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (mark, rest) = bytes.split_first_chunk()?;
        let ([number, sum, ..], _) = rest.as_chunks() else { return None };
        let seal = Self { mark: *mark, number: u64::from_le_bytes(*number), sum: u64::from_le_bytes(*sum) };
        bytes.starts_with(&seal.bytes()).then_some(seal)
    }

    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = [&self.mark[..], &self.number.to_le_bytes(), &self.sum.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Whether a later batch than this one's was acknowledged, going by the witness and the log's last file.
    pub fn has_lost_acknowledged_batch(self, witness: &[u8], file: &[u8]) -> bool {
        let mut seals = memchr::memmem::find_iter(file, &self.mark).filter_map(|at| Self::read(&file[at..]));
        Self::read(witness).is_some_and(|copy| copy.number > self.number)
            || seals.any(|later| later.number > self.number + 1)
    }
}
