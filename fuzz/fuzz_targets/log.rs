//! Damages a log, and checks that no reader gets a record that was not written. After a repair, the
//! log must open and be valid.

#![no_main]

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use burstline_log::salvage::Survey;
use burstline_log::{Directory, Log, Offset};

const SEGMENT_SIZE: usize = 16 << 10;

libfuzzer_sys::fuzz_target!(|input: ([[u8; 3]; 6], Vec<(u8, u16, Vec<u8>)>)| {
    let (batches, edits) = input;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let open = || Log::open(Arc::new(Directory::open(&path).unwrap()), SEGMENT_SIZE, Offset::START);
    let (mut writer, mut written) = (open().unwrap(), Vec::new());
    for batch in batches {
        for body in batch.map(|size| vec![size; 1 + 8 * usize::from(size)]) {
            written.push((writer.append(|buffer| buffer.extend(&body)), body));
        }
        writer.commit().unwrap();
    }
    let end = writer.log().end();
    writer.close();

    let survey = || Survey::of(&path, Some(Offset::START), Some(end)).unwrap();
    // An edit overwrites bytes of a segment. An empty edit truncates the segment.
    for (segment, offset, bytes) in edits.iter().take(4) {
        if let Ok(file) =
            fs::File::options().write(true).open(survey().path(u32::from(segment % 3)))
        {
            let offset = u64::from(*offset) % SEGMENT_SIZE as u64;
            if bytes.is_empty() { file.set_len(offset) } else { file.write_all_at(bytes, offset) }
                .unwrap();
        }
    }

    let read_all = || {
        let mut reader = open()?.log().reader(Offset::START);
        while let Some(record) = reader.read()? {
            assert!(written.contains(&(record.offset, record.body.to_vec())));
        }
        Ok::<_, burstline_log::Error>(())
    };
    let _ = read_all();
    let replace = |path: &std::path::Path, bytes: &[u8]| {
        fs::remove_file(path).or(Ok(())).and_then(|()| fs::write(path, bytes))
    };
    survey().repair(&folder.path().join("kept"), replace).unwrap();
    assert!(survey().flaws.is_empty(), "{:?}", survey().flaws);
    read_all().unwrap();
});
