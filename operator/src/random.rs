//! The source of new keys' bytes. The planner is given this function, so that it does no I/O.

pub(crate) fn random_bytes() -> [u8; 16] {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("no key can be made without the system's random source");
    bytes
}
