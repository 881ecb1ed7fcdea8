//! Helpers for the SIMD loops.
//!
//! Each such loop is compiled several times: for SSE2, SSE4.2, AVX2 and AVX-512, or for NEON. The best version that the
//! processor supports is chosen at run time. A helper gets those instructions only if it is inlined into the loop,
//! which is why they are all `#[inline(always)]`.
//!
//! A *mask* is a `u64` with one bit for each of 64 bytes. The lowest bit belongs to the first byte.

use fearless_simd::{Level, mask8x64, prelude::*, u8x64};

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

/// The positions of the set bits in `mask`, lowest first.
#[inline(always)]
pub(crate) fn set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

/// Copies the bytes that `mask` selects to the start of `out`, in order. The rest of `out` may be overwritten with
/// arbitrary bytes.
#[inline(always)]
pub(crate) fn compress<S: Simd>(bytes: u8x64<S>, mut mask: u64, out: &mut [u8; 64]) {
    // Only AVX-512 has an instruction for this. The library's fallback is slow when few bytes are selected.
    if S::u8s::LEN == 64 {
        return bytes.simd.compress_u8x64(bytes, mask8x64::from_bitmask(bytes.simd, mask)).store_slice(out);
    }
    // Testing for the end only once in 12 bytes saves branches.
    for group in out.chunks_mut(12) {
        for slot in group {
            *slot = bytes.as_slice()[mask.trailing_zeros() as usize % 64];
            mask &= mask.wrapping_sub(1);
        }
        if mask == 0 {
            break;
        }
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
