//! Any frame is decoded or refused, and what is decoded encodes to the same again.

#![no_main]

use bytes::BytesMut;
use windrow_codec::frame::{Frame, Input, Reply, Request, Rows, put_value};

fn read_values(rows: &Rows) {
    let mut input = Input(&rows.data);
    while let Ok(value) = input.value() {
        put_value(&value, &mut value.to_string().into_bytes());
    }
}

fn only_frame(bytes: &[u8]) -> Frame {
    Frame::take(&mut bytes.into()).unwrap().unwrap()
}

fn decode(frame: &Frame) {
    let (mut once, mut twice) = (Vec::new(), Vec::new());
    if let Ok(Some(request)) = Request::decode(frame) {
        if let Request::Bulk { rows, .. } | Request::StreamRows(rows) = &request {
            read_values(rows);
        }
        request.encode(&mut once).unwrap();
        Request::decode(&only_frame(&once)).unwrap().unwrap().encode(&mut twice).unwrap();
    } else if let Ok(reply) = Reply::decode(frame) {
        reply.encode(&mut once).unwrap();
        Reply::decode(&only_frame(&once)).unwrap().encode(&mut twice).unwrap();
    }
    assert_eq!(once, twice);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = BytesMut::from(bytes);
    while let Ok(Some(frame)) = Frame::take(&mut input) {
        decode(&frame);
    }
    if let Some((kind, payload)) = bytes.split_first() {
        decode(&Frame { kind: *kind, payload: payload.to_vec().into() });
    }
});
