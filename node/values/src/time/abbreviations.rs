//! Abbreviations of zones. Each means one offset all year round, so `CET` has no summer time.

/// Minutes east of Greenwich, and the abbreviations that mean that, as in PostgreSQL's default set.
const OFFSETS: [(i32, &str); 31] = [
    (-600, "hst"),
    (-540, "akst"),
    (-480, "pst akdt"),
    (-420, "mst pdt"),
    (-360, "cst mdt"),
    (-300, "est cdt act cot pet"),
    (-240, "ast edt bot vet"),
    (-210, "nst"),
    (-180, "adt art brt uyt"),
    (-150, "ndt"),
    (-120, "brst"),
    (0, "utc ut uct gmt z zulu wet"),
    (60, "cet met mez bst west wat wetdst"),
    (120, "eet cest mest mesz sast ist cetdst"),
    (180, "eest msk eat idt eetdst"),
    (210, "irt"),
    (240, "msd mut"),
    (270, "aft"),
    (300, "pkt uzt"),
    (345, "npt"),
    (360, "bdt btt"),
    (390, "mmt"),
    (420, "ict"),
    (480, "hkt sgt awst myt pht cct"),
    (540, "jst kst"),
    (570, "acst"),
    (600, "aest pgt"),
    (630, "acdt"),
    (660, "aedt"),
    (720, "nzst nzt fjt"),
    (780, "nzdt"),
];

/// Seconds east of Greenwich.
pub fn offset_of(abbreviation: &str) -> Option<i32> {
    let means = |names: &str| names.split(' ').any(|name| name.eq_ignore_ascii_case(abbreviation));
    OFFSETS.iter().find(|(_, names)| means(names)).map(|(minutes, _)| minutes * 60)
}
