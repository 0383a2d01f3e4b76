use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use windrow_codec::{Result, SqlState};

use super::{dial, hello, serve, welcome};
use crate::Method;
use crate::version::Version;
use crate::wire::{self, Connection, Opening, Packets, Purpose};

/// The pipe is narrow, so that frames are cut anywhere.
fn connect(
    answer: impl Fn(Opening, Packets) -> Packets + Send + Sync + 'static,
) -> (Box<dyn Connection>, JoinHandle<()>) {
    let (near, far) = duplex(4001);
    let server = tokio::spawn(async move { serve(far, &Purpose::default(), answer).await });
    (dial::over(async { Ok(near) }, "there".into()), server)
}

fn opening(request: impl Into<Bytes>) -> Opening {
    Opening { method: Method::Fetch, request: request.into() }
}

async fn all(packets: Packets) -> Result<Vec<Bytes>> {
    packets.try_collect().await
}

#[tokio::test]
async fn packets_of_any_size_come_back_whole_and_each_to_its_own_exchange() {
    let (connection, _server) = connect(|opening, attached| wire::packet(opening.request).chain(attached).boxed());
    let sizes = [0, 1, 8191, 8192, 8193, 70_000, 3 << 20];
    join_all((0..7).map(async |number: usize| {
        let sent = Vec::from_iter((0..7).map(|place| Bytes::from(vec![number as u8; sizes[(number + place) % 7]])));
        let answer = connection.exchange(opening(sent[0].clone()), Some(stream::iter(sent[1..].to_vec()).boxed()));
        assert!(all(answer).await.unwrap() == sent);
    }))
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_unread_answer_stops_at_its_window_holds_up_no_other_and_ends_when_dropped() {
    let made = Arc::new(AtomicUsize::new(0));
    let counter = made.clone();
    let (connection, _server) = connect(move |opening, _| {
        let counter = counter.clone();
        let endless = stream::repeat_with(move || Ok(vec![counter.fetch_add(1, SeqCst) as u8; 64 << 10].into()));
        endless.take(if opening.request.is_empty() { usize::MAX } else { 1 }).boxed()
    });
    let mut unread = connection.exchange(opening(""), None);
    unread.try_next().await.unwrap();
    sleep(Duration::from_secs(30)).await;
    assert_eq!(made.load(SeqCst), 33);
    assert_eq!(all(connection.exchange(opening("one"), None)).await.unwrap().len(), 1);
    assert_eq!(Arc::strong_count(&made), 3);
    drop(unread);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(Arc::strong_count(&made), 2);
}

#[tokio::test]
async fn an_answer_that_fails_panics_or_is_cut_off_never_looks_complete() {
    let (connection, server) = connect(|opening, _| {
        let ending = async move {
            match &opening.request[..] {
                b"fail" => Err(SqlState::DISK_FULL.error("no room")),
                b"panic" => std::panic::resume_unwind(Box::new(())),
                _ => std::future::pending().await,
            }
        };
        wire::packet("first".into()).chain(stream::once(ending)).boxed()
    });
    let state = async |packets| all(packets).await.unwrap_err().state();
    assert_eq!(state(connection.exchange(opening("fail"), None)).await, SqlState::DISK_FULL);
    assert_eq!(state(connection.exchange(opening("panic"), None)).await, SqlState::INTERNAL);
    let mut hanging = connection.exchange(opening("hang"), None);
    hanging.try_next().await.unwrap();
    server.abort();
    assert_eq!(state(hanging).await, SqlState::NODE_LOST);
    assert_eq!(state(connection.exchange(opening("fail"), None)).await, SqlState::NODE_LOST);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_falls_silent_or_sends_nonsense_is_cut_off() {
    for (sent, seconds) in [(&b""[..], 11), (&[0xFF; 13], 0), (&[0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 99], 0)] {
        let (mut near, far) = duplex(64);
        near.write_all(sent).await.unwrap();
        let began = tokio::time::Instant::now();
        serve(far, &Purpose::default(), |_, attached| attached).await;
        assert_eq!(began.elapsed().as_secs(), seconds);
    }
}

#[tokio::test]
async fn nodes_meet_only_if_they_share_a_version() {
    let meet = async |caller, callee: Version| {
        let (mut near, mut far) = duplex(4096);
        let listen = async {
            far.read_u8().await.unwrap();
            welcome(&mut far, callee.and_older(), true).await.is_ok()
        };
        let (greeted, is_welcome) = tokio::join!(hello::greet(&mut near, "there", caller, Purpose::default()), listen);
        assert_eq!(greeted.is_ok(), is_welcome);
        greeted
    };
    meet(Version::OLDEST, Version::NEWEST).await.unwrap();
    meet(Version::NEWEST, Version::OLDEST).await.unwrap();
    assert_eq!(meet(Version::GRPC, Version::NEWEST).await.unwrap_err().state(), SqlState::NOT_SUPPORTED);

    let (mut near, mut release) = duplex(4096);
    release.write_all(&[0, 0, 0, 4, 0, 0, 0, 0, 0]).await.unwrap();
    let refusal = hello::greet(&mut near, "there", Version::NEWEST, Purpose::default()).await.unwrap_err();
    assert!(refusal.message().contains("speaks protocol version 1, and the caller versions 3 to 4"), "{refusal}");
}
