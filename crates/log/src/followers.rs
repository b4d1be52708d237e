//! Telling the followers of a log that it has grown.

use crossbeam_channel::{Receiver, Sender, TrySendError};

/// A follower's work, for the writer's thread to do after each commit. It must not block. It returns
/// false if there is more to do, and the follower's own thread is then woken.
pub type InlineStep = Box<dyn FnMut() -> bool + Send>;

/// The followers that wait for a log to grow. A full channel never makes the writer wait.
#[derive(Default)]
pub struct Followers(Vec<(Sender<()>, Option<InlineStep>)>);

impl Followers {
    pub fn add(&mut self, step: Option<InlineStep>) -> Receiver<()> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.0.push((sender, step));
        receiver
    }

    pub fn wake(&mut self) {
        self.0.retain_mut(|(follower, step)| {
            step.as_mut().is_some_and(|step| step())
                || follower.try_send(()) != Err(TrySendError::Disconnected(()))
        });
    }
}
