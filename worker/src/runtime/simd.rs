//! What the vectorised loops share. Each is compiled for SSE2, SSE4.2, AVX2 and AVX-512, or for NEON, and the best
//! that the processor has is chosen at run time. A function that they call must be inlined to get those instructions.

use fearless_simd::{Level, mask8x64, prelude::*, u8x64};

/// Every set of instructions that this processor can run, some perhaps twice.
pub(crate) fn levels() -> Vec<Level> {
    let best = Level::new();
    #[cfg(target_arch = "x86_64")]
    let between = [best.as_sse4_2().map(Level::Sse4_2), best.as_avx2().map(Level::Avx2)];
    #[cfg(not(target_arch = "x86_64"))]
    let between: [Option<Level>; 0] = [];
    [Level::baseline(), best].into_iter().chain(between.into_iter().flatten()).collect()
}

/// The first bytes of `text`, filled up with NUL.
#[inline(always)]
pub(crate) fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    text.first_chunk().copied().unwrap_or_else(|| {
        std::hint::cold_path();
        std::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
    })
}

#[inline(always)]
pub(crate) fn load<S: Simd>(simd: S, text: &[u8]) -> u8x64<S> {
    match text.first_chunk() {
        Some(bytes) => u8x64::simd_from(simd, *bytes),
        None => u8x64::simd_from(simd, padded(text)),
    }
}

/// The positions of the ones in `mask`, from the lowest.
#[inline(always)]
pub(crate) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

/// Puts the bytes that are in `mask` at the start of `out`, and anything after them.
#[inline(always)]
pub(crate) fn compress<S: Simd>(bytes: u8x64<S>, mut mask: u64, out: &mut [u8; 64]) {
    // Only AVX-512 has an instruction for it. The library's stand-in is slow when few bytes are kept.
    if S::u8s::LEN == 64 {
        return bytes.simd.compress_u8x64(bytes, mask8x64::from_bitmask(bytes.simd, mask)).store_slice(out);
    }
    for group in out.chunks_mut(12) {
        for place in group {
            *place = bytes.as_slice()[mask.trailing_zeros() as usize % 64];
            mask &= mask.wrapping_sub(1);
        }
        if mask == 0 {
            break;
        }
    }
}

/// Asks for the memory `bytes` after the start of `item` to be brought into the cache. There need be none.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub(crate) fn prefetch<T: ?Sized>(item: &T, bytes: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse2) = Level::baseline().as_sse2() {
        fearless_simd::kernel!(
            #[inline(always)]
            fn fetch(sse2: Sse2, place: *const i8) {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(place);
            }
        );
        fetch(sse2, std::ptr::from_ref(item).cast::<i8>().wrapping_add(bytes));
    }
}
