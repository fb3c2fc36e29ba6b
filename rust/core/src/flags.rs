//! Bit flags of a pixel. The values are stored in users' files and never change.

pub const SATURATED: u16 = 1;
pub const DEFECTIVE: u16 = 2;
pub const LOW_COUNTS: u16 = 4;
pub const COSMIC: u16 = 8;
pub const REPAIRED: u16 = 16;
pub const OUTSIDE: u16 = 32;
pub const INVALID: u16 = 64;
pub const TRAIL: u16 = 128;
/// Asks a combine to use the pixel only if it has no other. It is never stored.
pub const SET_ASIDE: u16 = 1 << 15;

/// Marks a measurement whose flux scale a cloud has left unsure. No pixel has it.
pub const UNSURE_SCALE: u16 = 1 << 14;

/// Flags that forbid the use of a pixel.
pub const UNUSABLE: u16 = SATURATED | DEFECTIVE | LOW_COUNTS | OUTSIDE | INVALID | TRAIL;
/// Flags of a pixel whose value was estimated from its neighbours.
pub const ESTIMATED: u16 = COSMIC | REPAIRED;

/// Whether the pixel has a value, measured or estimated.
#[inline]
pub fn usable(flags: u16) -> bool {
    flags & UNUSABLE == 0
}

/// Whether the pixel's value was measured. Fits use only these.
#[inline]
pub fn measured(flags: u16) -> bool {
    flags & (UNUSABLE | ESTIMATED) == 0
}
