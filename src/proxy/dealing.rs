//! Deals a stock server's replies back out to the requests that they answer. Nothing reaches a client
//! until all of it has arrived, and anything out of place ends the connection.

use super::client::Failure;
use super::fold::{Fold, Owed};
use super::request::Shape;
use super::worker::Worker;
use crate::net::buffer::Input;
use crate::protocol::link::{Malformed, ReplyHeader, ReplyStatus};
use crate::protocol::stock::{self, Answer, Parsed};
use crate::protocol::{Verb, reply};

impl Worker {
    /// Returns the size of the incomplete reply that is left, if that is known.
    pub fn deal(&mut self, index: u32, input: &mut Input) -> Result<usize, Malformed> {
        // Lent out so that clients can be reached meanwhile. Nothing in between sends on a link.
        let Some(mut fold) = self
            .core
            .links
            .all
            .get_mut(index)
            .and_then(|link| link.fold.take())
        else {
            return Err(Malformed);
        };
        let mut answered = 0;
        let outcome = self.deal_all(index, &mut fold, input, &mut answered);
        fold.drop_answered_keys();
        // A connection that is out of step must look neither healthy nor idle.
        if outcome.is_err() {
            answered = 0;
        }
        fold.server.note_replies(answered);
        if let Some(link) = self.core.links.all.get_mut(index) {
            (link.fold, link.in_flight) = (Some(fold), link.in_flight - answered);
        }
        outcome
    }

    fn deal_all(
        &mut self,
        index: u32,
        fold: &mut Fold,
        input: &mut Input,
        answered: &mut u32,
    ) -> Result<usize, Malformed> {
        loop {
            let (answer, length) = match stock::parse(input.bytes())? {
                Parsed::Whole(answer, length) => (answer, length),
                Parsed::Partial { wanted } => return Ok(wanted),
            };
            // A server skips the keys that it does not have.
            let mut skipped = match answer {
                Answer::Value { key } => fold
                    .place_of(&input.bytes()[key.0..key.1])
                    .ok_or(Malformed)?,
                _ => 0,
            };
            // From a server too old for `gat`. After any other error, memcached may have dropped replies.
            let is_refusal =
                answer == Answer::Placeholder || input.bytes()[..length] == *reply::ERROR;
            loop {
                let owed = fold.next().ok_or(Malformed)?;
                *answered += u32::from(!matches!(owed, Owed::End));
                match (owed, answer) {
                    (Owed::Key { id, .. }, Answer::Value { .. }) if skipped == 0 => {
                        break self.hand_over(index, id, ReplyStatus::Done, length, input)?;
                    }
                    (Owed::Key { id, .. }, Answer::Value { .. } | Answer::End) => {
                        skipped = skipped.saturating_sub(1);
                        self.hand_over(index, id, ReplyStatus::Missed, 0, input)?;
                    }
                    (Owed::Key { id, .. }, _) if is_refusal => {
                        let waiting = self.waiting_client(index, id)?;
                        if let Some(client) =
                            waiting.and_then(|client| self.clients.get_mut(client))
                        {
                            client.fail(&mut self.core, id, Failure::NotRun);
                        }
                    }
                    (Owed::End, _) if answer == Answer::End || is_refusal => {
                        break input.advance(length);
                    }
                    (Owed::Reply { id }, Answer::Placeholder) => {
                        self.core.requests[id].shape = Shape::Fixed(reply::ERROR);
                        break self.hand_over(index, id, ReplyStatus::Unknown, length, input)?;
                    }
                    (Owed::Reply { id }, Answer::Other(status)) => {
                        break self.hand_over(index, id, status, length, input)?;
                    }
                    _ => return Err(Malformed),
                }
            }
        }
    }

    fn waiting_client(&mut self, index: u32, id: u32) -> Result<Option<u32>, Malformed> {
        Ok(self
            .core
            .requests
            .unlink(id, index)
            .map_err(|()| Malformed)?
            .map(|request| request.client))
    }

    /// Uses up `length` bytes of the input. The server was asked for every reply, so as to stay in step,
    /// and those that the client did not ask for end here.
    #[inline]
    fn hand_over(
        &mut self,
        index: u32,
        id: u32,
        status: ReplyStatus,
        length: usize,
        input: &mut Input,
    ) -> Result<(), Malformed> {
        if self.waiting_client(index, id)?.is_none() {
            input.advance(length);
            return Ok(());
        }
        let request = &self.core.requests[id];
        let is_hidden = match request.shape {
            Shape::Command { silent } => silent,
            Shape::Quiet if request.verb == Verb::Get => status == ReplyStatus::Missed,
            Shape::Quiet => status == ReplyStatus::Done,
            Shape::Fixed(_) => true,
            Shape::Key { .. } | Shape::Local => false,
        };
        if is_hidden {
            input.advance(length);
        }
        self.complete(
            ReplyHeader {
                id,
                status,
                length: if is_hidden { 0 } else { length as u32 },
            },
            input,
        );
        Ok(())
    }
}
