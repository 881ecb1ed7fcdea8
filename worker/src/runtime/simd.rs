//! Helpers for the SIMD loops.
//!
//! Each such loop is compiled several times: for SSE2, SSE4.2, AVX2 and AVX-512, or for NEON. The best version that the
//! processor supports is chosen at run time. A helper gets those instructions only if it is inlined into the loop,
//! which is why they are all `#[inline(always)]`.
//!
//! A *mask* is a `u64` with one bit for each of 64 bytes. The lowest bit belongs to the first byte.

use fearless_simd::{Level, mask8x64, prelude::*, u8x16, u8x64};

/// Every instruction set that this processor supports, for tests. The list may have duplicates.
pub(crate) fn supported_levels() -> Vec<Level> {
    let best = Level::new();
    #[cfg(target_arch = "x86_64")]
    let intermediate = [best.as_sse4_2().map(Level::Sse4_2), best.as_avx2().map(Level::Avx2)];
    #[cfg(not(target_arch = "x86_64"))]
    let intermediate: [Option<Level>; 0] = [];
    [Level::baseline(), best].into_iter().chain(intermediate.into_iter().flatten()).collect()
}

/// The first `N` bytes of `text`, padded with zeros if it is shorter.
#[inline(always)]
pub(crate) fn zero_padded<const N: usize>(text: &[u8]) -> [u8; N] {
    text.first_chunk().copied().unwrap_or_else(|| {
        std::hint::cold_path();
        std::array::from_fn(|index| text.get(index).copied().unwrap_or(0))
    })
}

/// Loads the first 64 bytes of `text` into a vector, padded with zeros if it is shorter.
#[inline(always)]
pub(crate) fn load<S: Simd>(simd: S, text: &[u8]) -> u8x64<S> {
    match text.first_chunk() {
        Some(bytes) => u8x64::simd_from(simd, *bytes),
        None => u8x64::simd_from(simd, zero_padded(text)),
    }
}

/// The mask of the first `count` bytes, or of all 64 if `count` is larger. `count` must not be zero.
#[inline(always)]
pub(crate) fn low_bits(count: usize) -> u64 {
    u64::MAX >> 64usize.saturating_sub(count)
}

/// The positions of the set bits in `mask`, lowest first.
#[inline(always)]
pub(crate) fn set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

/// For each mask of 8 bits, the positions of its set bits. The second table has them for the upper half of 16 bytes.
static SET_BIT_POSITIONS: [[[u8; 16]; 256]; 2] = {
    let mut tables = [[[0; 16]; 256]; 2];
    let mut mask = 0;
    while mask < 256 {
        let (mut remaining, mut count) = (mask as u8, 0);
        while remaining != 0 {
            tables[0][mask][count] = remaining.trailing_zeros() as u8;
            tables[1][mask][count] = remaining.trailing_zeros() as u8 + 8;
            remaining &= remaining - 1;
            count += 1;
        }
        mask += 1;
    }
    tables
};

/// Copies the bytes that `mask` selects to the start of `out`, in order. The rest of `out` may be overwritten with
/// arbitrary bytes.
#[inline(always)]
pub(crate) fn compress<S: Simd>(bytes: u8x64<S>, mask: u64, out: &mut [u8; 80]) {
    let simd = bytes.simd;
    // Only AVX-512 has an instruction for this. The library's fallback takes care to zero the rest, which is slow.
    if S::u8s::LEN == 64 {
        return simd.compress_u8x64(bytes, mask8x64::from_bitmask(simd, mask)).store_slice(&mut out[..64]);
    }
    let mut count = 0;
    for (index, mask) in mask.to_le_bytes().into_iter().enumerate() {
        let sixteen = u8x16::from_slice(simd, &bytes.as_slice()[index / 2 * 16..][..16]);
        let positions = u8x16::simd_from(simd, SET_BIT_POSITIONS[index % 2][usize::from(mask)]);
        // The count is below 64 anyway. Saying so spares a check of the bounds.
        out[count % 64..][..8]
            .copy_from_slice(&simd.swizzle_dyn_within_blocks_u8x16(sixteen, positions).as_slice()[..8]);
        count += mask.count_ones() as usize;
    }
}

/// Asks the processor to load the memory at `offset` bytes from the start of `item` into its cache. The address does
/// not have to be valid.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub(crate) fn prefetch<T: ?Sized>(item: &T, offset: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse2) = Level::baseline().as_sse2() {
        fearless_simd::kernel!(
            #[inline(always)]
            fn fetch(sse2: Sse2, address: *const i8) {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
            }
        );
        fetch(sse2, std::ptr::from_ref(item).cast::<i8>().wrapping_add(offset));
    }
}
