//! INET and CIDR: an address with the length of its network's prefix.

use std::fmt::{self, Display};
use std::net::{Ipv4Addr, Ipv6Addr};

use windrow_codec::Result;

use crate::invalid_text;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inet {
    /// Big-endian. An IPv4 address takes the first four bytes.
    pub address: [u8; 16],
    pub prefix: u8,
    pub is_v6: bool,
    /// A CIDR always shows its prefix.
    pub is_cidr: bool,
}

impl Inet {
    pub fn parse(text: &str, is_cidr: bool) -> Result<Self> {
        let read = || {
            let (address, prefix) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
            let prefix = prefix.map(str::parse::<u8>).transpose().ok()?;
            let mut inet = Self { is_cidr, is_v6: address.contains(':'), ..Self::default() };
            if inet.is_v6 {
                inet.address = address.parse::<Ipv6Addr>().ok()?.octets();
                inet.prefix = prefix.unwrap_or(128);
            } else {
                let octets = address.split('.').map(|it| it.parse::<u8>().ok()).collect::<Option<Vec<_>>>()?;
                let written = 8 * octets.len().min(5) as u8;
                (written == 32 || written < 32 && (is_cidr || prefix? <= written)).then_some(())?;
                inet.address[..octets.len()].copy_from_slice(&octets);
                // A network without a prefix is of its class, or longer if more of it is written.
                let class = [8, 8, 16, 24][usize::from(octets[0] >> 6)];
                inet.prefix = prefix.unwrap_or(written.max(class));
            }
            (inet.prefix <= inet.width() && (!is_cidr || inet.bits() & !inet.mask() == 0)).then_some(inet)
        };
        read().ok_or_else(|| invalid_text(if is_cidr { "cidr" } else { "inet" }, text))
    }

    /// Bits in an address of this family.
    pub fn width(self) -> u8 {
        if self.is_v6 { 128 } else { 32 }
    }

    /// The address, from the top bit down.
    pub fn bits(self) -> u128 {
        u128::from_be_bytes(self.address)
    }

    /// The same family and prefix with another address. Bits beyond the family's width are dropped.
    pub fn with_bits(self, bits: u128) -> Self {
        Self { address: (bits & Self { prefix: self.width(), ..self }.mask()).to_be_bytes(), ..self }
    }

    pub fn mask(self) -> u128 {
        u128::MAX.checked_shl(128 - u32::from(self.prefix)).unwrap_or(0)
    }

    pub fn network(self) -> Self {
        Self { is_cidr: true, ..self.with_bits(self.bits() & self.mask()) }
    }

    /// The address without its prefix, as text.
    pub fn host(self) -> String {
        let v6 = Ipv6Addr::from(self.address);
        match v6.segments() {
            _ if !self.is_v6 => Ipv4Addr::from((self.bits() >> 96) as u32).to_string(),
            [0, 0, 0, 0, 0, 0, 1..=u16::MAX, _] => format!("::{}", Ipv4Addr::from(self.bits() as u32)),
            _ => v6.to_string(),
        }
    }

    /// Sorts by family, then by network, then by prefix, and then by the whole address.
    pub(crate) fn push_key(self, out: &mut Vec<u8>) {
        out.push(self.is_v6.into());
        out.extend(self.network().address.into_iter().chain([self.prefix]).chain(self.address));
    }
}

impl Display for Inet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_cidr || self.prefix != self.width() {
            true => write!(f, "{}/{}", self.host(), self.prefix),
            false => write!(f, "{}", self.host()),
        }
    }
}
