//! Parsing never touches the heap. The counter sees only this thread, so other tests can run beside.

use std::hint::black_box;

use burstline_directip::*;

use crate::{LOCATION, frame, mo_header, mt_header};

#[test]
fn parsing_does_not_allocate() {
    let frames = [
        frame(&[(1, &mo_header(0)), (3, &LOCATION), (2, b"hi")]),
        frame(&[(1, &mo_header(99)), (3, &[1]), (0x7f, b"?")]),
        frame(&[(1, &[b'x'; 28])]),
        frame(&[(0x41, &mt_header(8)), (0x42, b"x"), (0x45, &[0; 4]), (0x46, &[0, 1])]),
        frame(&[(0x44, &[0; 25])]),
        frame(&[(5, &[1])]),
    ];
    let parsing = allocation_counter::measure(|| {
        for bytes in &frames {
            for end in 0..=bytes.len() {
                if let Ok(Frame::Mo(frame)) = black_box(Frame::parse(&bytes[..end])) {
                    black_box(frame.anomalies().count());
                }
            }
        }
    });
    assert_eq!(parsing.count_total, 0);

    let control = allocation_counter::measure(|| drop(black_box(frames[0].clone())));
    assert_eq!(control.count_total, 1, "the counter is not installed");
}
