//! Properties of `raw_path` that hold for any bytes. Seeded tests check them here, and so does `fuzz/`.

use futures::executor::block_on;
use tokio::io::AsyncReadExt;

use super::hpack::{integer, string};
use super::raw_path::{CARRIER, END_HEADERS, FRAME_HEAD, HEADERS, PREFACE, RawPaths};
use crate::http1::escaped;

type Field = (Vec<u8>, Vec<u8>, u8);

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, END_HEADERS, 0, 0, 0, 1], payload].concat()
}

/// The bytes that h2 gets when `frames` are read `size` bytes at a time.
fn passed(frames: &[u8], size: usize) -> Vec<u8> {
    let sent = [&[0; PREFACE], frames].concat();
    let (mut reader, mut piece, mut all) = (RawPaths::new(&sent[..]), vec![0; size], Vec::new());
    while let Ok(read @ 1..) = block_on(reader.read(&mut piece)) {
        all.extend_from_slice(&piece[..read]);
    }
    all.split_off(PREFACE)
}

/// The frames that have arrived whole.
fn whole_frames(mut bytes: &[u8]) -> Vec<&[u8]> {
    std::iter::from_fn(|| {
        let &[a, b, c] = bytes.first_chunk()?;
        bytes.split_off(..FRAME_HEAD + u32::from_be_bytes([0, a, b, c]) as usize)
    })
    .collect()
}

/// However the bytes arrive, h2 gets the same frames in the same order, and only HEADERS change.
pub(super) fn frames(sent: &[u8], size: usize) {
    let (in_pieces, at_once) = (passed(sent, size), passed(sent, PREFACE + sent.len()));
    let (before, after) = (whole_frames(sent), whole_frames(&at_once));
    assert_eq!(whole_frames(&in_pieces), after);
    assert_eq!(before.len(), after.len());
    for (before, after) in before.into_iter().zip(after) {
        assert_eq!(before[3..FRAME_HEAD], after[3..FRAME_HEAD]);
        assert!(before == after || before[3] == HEADERS);
    }
}

/// `None` if the block ends in the middle of a field, which would make the other decoder panic.
fn is_whole(mut block: &[u8]) -> Option<()> {
    while let Some(first) = block.first() {
        let (mask, is_literal) = match first {
            0x80.. => (0x7f, false),
            0x40.. => (0x3f, true),
            0x20.. => (0x1f, false),
            _ => (0x0f, true),
        };
        let has_new_name = integer(&mut block, mask)? == 0;
        for _ in 0..usize::from(is_literal) * (1 + usize::from(has_new_name)) {
            string(&mut block)?;
        }
    }
    Some(())
}

/// By a decoder that shares no code with `hpack`. Each field says whether it goes into the table.
fn decode(block: &[u8]) -> Option<Vec<Field>> {
    is_whole(block)?;
    let mut fields = Vec::new();
    httlib_hpack::Decoder::default().decode(&mut block.to_vec(), &mut fields).ok()?;
    Some(fields.into_iter().map(|(name, value, flags)| (name, value, flags & 0x4)).collect())
}

/// A valid block keeps its fields and its effect on the table. At most its first path is encoded, and
/// that path's query is added as the last field.
pub(super) fn header_block(block: &[u8]) {
    let after = passed(&frame(HEADERS, block), PREFACE + FRAME_HEAD + block.len());
    if after[FRAME_HEAD..] == *block {
        return;
    }
    let Some(mut expected) = decode(block) else { return };
    let path = expected.iter_mut().find(|(name, _, is_kept)| name == b":path" && *is_kept == 0);
    let (_, path, _) = path.expect("only a block with a path is changed");
    let query = path.splitn(2, |byte| *byte == b'?').nth(1).map(<[u8]>::to_vec);
    *path = escaped(path).collect();
    expected.extend(query.map(|query| (CARRIER.into(), query, 0)));
    assert_eq!(decode(&after[FRAME_HEAD..]), Some(expected));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::hpack::put_string;
    use super::*;

    #[test]
    fn only_a_path_that_is_not_kept_in_the_table_is_encoded() {
        let (before, after) = (b"\x20\x82\x41\x01h\x00\x01a\x01\"", b"\x86");
        let headers = |middle: &[u8]| frame(HEADERS, &[before, middle, after].concat());
        let encoded = frame(
            HEADERS,
            &[&before[..], b"\x04\x05/?%22\x86\x00\x13x-keygate-raw-query\x01\""].concat(),
        );
        let others = [
            frame(0, &headers(b"\x04\x03/?\"")),
            headers(b"\x44\x03/?\""),
            headers(b"\x04\x03/?a"),
        ]
        .concat();
        // The last frame has the same path as the first, Huffman-coded.
        let sent = [headers(b"\x04\x03/?\""), others.clone(), headers(b"\x04\x84\x63\xfc\xfe\x7f")]
            .concat();
        for size in 1..=sent.len() + PREFACE {
            assert_eq!(passed(&sent, size), [&encoded[..], &others, &encoded].concat(), "{size}");
        }
    }

    proptest! {
        #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn only_the_path_changes_however_frames_arrive(start in 0..0x20_u8, path in prop::collection::vec(any::<u8>(), 0..200), is_huffman: bool, size in 1..40_usize) {
            let mut block = vec![0x82, start & 0x15];
            put_string(&path, &mut block);
            block[2] |= u8::from(is_huffman) << 7;
            block.extend_from_slice(b"\x40\x01a\x01\"\xbe");
            header_block(&block);
            frames(&[frame(HEADERS, &block), frame(0, b"end")].concat(), size);
        }
    }
}
