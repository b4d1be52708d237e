//! Checks that no input makes the DirectIP codec panic, and that an MO message stays the same when
//! it is encoded and parsed again.

#![no_main]

use burstline_directip::{Frame, LegacyFrame, MoFrame};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    if let Ok(frame) = LegacyFrame::parse(body, None) {
        frame.anomalies().for_each(|anomaly| drop(anomaly.to_string()));
        assert!(LegacyFrame::needed(body, None).unwrap() <= body.len());
    }
    // Random bytes seldom start with a valid preamble, so the input is also tried after one.
    let framed = [&[1][..], &(body.len() as u16).to_be_bytes(), body].concat();
    for bytes in [body, &framed] {
        match Frame::parse(bytes) {
            Ok(Frame::Mo(frame)) => {
                frame.anomalies().for_each(|anomaly| drop(anomaly.to_string()));
                let mut again = Vec::new();
                if frame.message().encode(&mut again).is_ok() {
                    assert_eq!(MoFrame::parse(&again).unwrap().message(), frame.message());
                }
            }
            Ok(Frame::Mt(message)) => _ = message.check(),
            Ok(_) => {}
            Err(error) => assert!(error.offset() <= bytes.len().max(3), "{error}"),
        }
    }
});
