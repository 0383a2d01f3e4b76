//! The summary that precedes a column's data in SCBF version 2.
//!
//!   summary = stored_length:u32 length:u32 null_count:u32 compression:u8 encoding:u8 has_bounds:u8 [bound bound]
//!   bound   = length:u8 bytes

use bytes::{Buf, BufMut, Bytes};

use super::{Cells, Kind, malformed};
use crate::Result;

/// A bound on a text or bytes column is truncated to this many bytes.
pub const BOUND_BYTES_MAX: usize = 32;
pub(super) const SUMMARY_BYTES_MAX: usize = 17 + 2 * BOUND_BYTES_MAX;

/// How a writer of version 2 compresses the columns for which that pays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Compression {
    #[default]
    None = 0,
    Lz4 = 1,
    Zstd = 2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    Plain = 0,
    Packed = 1,
    Dictionary = 2,
}

/// What is known of one column of a row group without reading it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Statistics {
    pub nulls: usize,
    /// Two values: the least and the greatest. Text and bytes are cut to [`BOUND_BYTES_MAX`], maybe inside a character.
    pub bounds: Option<Cells>,
}

#[derive(Clone, Debug)]
pub(super) struct Summary {
    pub stored_length: usize,
    pub length: usize,
    pub nulls: usize,
    pub compression: Compression,
    pub encoding: Encoding,
    pub bounds: Option<[Bytes; 2]>,
}

impl Summary {
    pub fn put(&self, out: &mut Vec<u8>) {
        [self.stored_length, self.length, self.nulls].into_iter().for_each(|count| out.put_u32_le(count as u32));
        out.extend([self.compression as u8, self.encoding as u8, self.bounds.is_some().into()]);
        for bound in self.bounds.iter().flatten() {
            out.put_u8(bound.len() as u8);
            out.put_slice(bound);
        }
    }

    pub fn take(input: &mut Bytes) -> Option<Self> {
        let mut count = || input.try_get_u32_le().ok().map(|count| count as usize);
        let stored_length = count()?;
        let length = count()?;
        let nulls = count()?;
        let mut choice = || input.try_get_u8().ok().map(usize::from);
        let compression = *[Compression::None, Compression::Lz4, Compression::Zstd].get(choice()?)?;
        let encoding = *[Encoding::Plain, Encoding::Packed, Encoding::Dictionary].get(choice()?)?;
        let has_bounds = *[false, true].get(choice()?)?;
        let mut bound = || {
            let length = input.try_get_u8().ok()?.into();
            (length <= input.len()).then(|| input.split_to(length))
        };
        let bounds = if has_bounds { Some([bound()?, bound()?]) } else { None };
        Some(Self { stored_length, length, nulls, compression, encoding, bounds })
    }

    pub fn statistics(&self, kind: Kind) -> Result<Statistics> {
        let bounds = self.bounds.as_ref().map(|[least, most]| {
            let ends = [0, least.len(), least.len() + most.len()].map(|end| (end as u32).to_le_bytes());
            let offsets = if kind.has_offsets() { ends.concat() } else { Vec::new() };
            Cells::new(kind, 2, Bytes::from_static(&[0]), offsets.into(), [&least[..], most].concat().into())
        });
        let bounds = bounds.transpose().map_err(|_| malformed("bounds are not of their column's type"))?;
        Ok(Statistics { nulls: self.nulls, bounds })
    }
}
