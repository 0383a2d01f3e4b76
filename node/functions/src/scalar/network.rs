//! Operators and functions of INET and CIDR.

use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, Inet};

use super::ok;
use crate::invalid;
use crate::registry::Registry;

/// Whether `outer`'s network holds `inner`'s, and is larger by at least so many bits.
fn holds(outer: &Datum, inner: &Datum, bits: u8) -> bool {
    let [outer, inner] = [outer.inet(), inner.inet()];
    outer.is_v6 == inner.is_v6
        && outer.prefix + bits <= inner.prefix
        && (outer.bits() ^ inner.bits()) & outer.mask() == 0
}

fn pair(arguments: &[Datum]) -> Result<(Inet, Inet)> {
    let pair = (arguments[0].inet(), arguments[1].inet());
    if pair.0.is_v6 == pair.1.is_v6 { Ok(pair) } else { Err(invalid("the addresses are of different families")) }
}

fn combined(arguments: &[Datum], combine: fn(u128, u128) -> u128) -> Result<Datum> {
    let (a, b) = pair(arguments)?;
    ok(Inet { prefix: a.prefix.max(b.prefix), ..a.with_bits(combine(a.bits(), b.bits())) })
}

fn number(inet: Inet) -> u128 {
    inet.bits() >> (128 - inet.width())
}

fn out_of_range() -> windrow_codec::Error {
    SqlState::OUT_OF_RANGE.error("result is out of range")
}

fn plus(inet: Inet, offset: i128) -> Result<Datum> {
    let sum = number(inet).checked_add_signed(offset).filter(|sum| inet.is_v6 || *sum <= u32::MAX.into());
    ok(inet.with_bits(sum.ok_or_else(out_of_range)? << (128 - inet.width())))
}

/// An address with no network, of the same family as `like`.
fn host(like: &Datum, bits: u128) -> Result<Datum> {
    ok(Inet { prefix: like.inet().width(), ..like.inet().with_bits(bits) })
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("<<(inet, inet) bool", |_, a| ok(holds(&a[1], &a[0], 1)));
    r.scalar("<<=(inet, inet) bool", |_, a| ok(holds(&a[1], &a[0], 0)));
    r.scalar(">>(inet, inet) bool", |_, a| ok(holds(&a[0], &a[1], 1)));
    r.scalar(">>=(inet, inet) bool", |_, a| ok(holds(&a[0], &a[1], 0)));
    r.scalar("&&(inet, inet) bool", |_, a| ok(holds(&a[0], &a[1], 0) || holds(&a[1], &a[0], 0)));
    r.scalar("~(inet) inet", |_, a| ok(a[0].inet().with_bits(!a[0].inet().bits())));
    r.scalar("&(inet, inet) inet", |_, a| combined(a, |a, b| a & b));
    r.scalar("|(inet, inet) inet", |_, a| combined(a, |a, b| a | b));
    r.scalar("+(inet, int8) inet", |_, a| plus(a[0].inet(), a[1].int().into()));
    r.scalar("+(int8, inet) inet", |_, a| plus(a[1].inet(), a[0].int().into()));
    r.scalar("-(inet, int8) inet", |_, a| plus(a[0].inet(), -i128::from(a[1].int())));
    r.scalar("-(inet, inet) int8", |_, a| {
        let (a, b) = pair(a)?;
        ok(i64::try_from(number(a).wrapping_sub(number(b)) as i128).map_err(|_| out_of_range())?)
    });

    r.scalar("abbrev(inet) text", |_, a| ok(a[0].inet().to_string()));
    r.scalar("abbrev(cidr) text", |_, a| {
        let inet = a[0].inet();
        let octets = inet.address[..usize::from(inet.prefix.div_ceil(8).clamp(1, 4))].iter().map(u8::to_string);
        let address = if inet.is_v6 { inet.host() } else { octets.collect::<Vec<_>>().join(".") };
        let is_whole_groups = inet.is_v6 && address.matches(':').count() > 2 && address.ends_with("::");
        ok(format!(
            "{}/{}",
            if is_whole_groups && address.matches(':').count() as u8 > inet.prefix.div_ceil(16) {
                address.trim_end_matches(':')
            } else {
                &address
            },
            inet.prefix
        ))
    });
    r.scalar("host(inet) text", |_, a| ok(a[0].inet().host()));
    r.scalar("family(inet) int4", |_, a| ok(if a[0].inet().is_v6 { 6 } else { 4 }));
    r.scalar("masklen(inet) int4", |_, a| ok(u32::from(a[0].inet().prefix)));
    r.scalar("network(inet) cidr", |_, a| ok(a[0].inet().network()));
    r.scalar("broadcast(inet) inet", |_, a| ok(a[0].inet().with_bits(a[0].inet().bits() | !a[0].inet().mask())));
    r.scalar("netmask(inet) inet", |_, a| host(&a[0], a[0].inet().mask()));
    r.scalar("hostmask(inet) inet", |_, a| host(&a[0], !a[0].inet().mask()));
    r.scalar("inet_same_family(inet, inet) bool", |_, a| ok(pair(a).is_ok()));
    r.scalar("inet_merge(inet, inet) cidr", |_, a| {
        let (a, b) = pair(a)?;
        ok(Inet { prefix: ((a.bits() ^ b.bits()).leading_zeros() as u8).min(a.prefix).min(b.prefix), ..a }.network())
    });
    r.scalar("set_masklen(T, int4) T where inet cidr", |_, a| {
        let inet = a[0].inet();
        let prefix = if a[1].int() == -1 { Some(inet.width()) } else { u8::try_from(a[1].int()).ok() };
        let prefix = prefix
            .filter(|prefix| *prefix <= inet.width())
            .ok_or_else(|| invalid(format_args!("invalid mask length: {}", a[1].int())))?;
        ok(if inet.is_cidr { Inet { prefix, ..inet }.network() } else { Inet { prefix, ..inet } })
    });
}
