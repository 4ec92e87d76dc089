//! Reads the frames that a node sends on a link. Replies come in any order, and each names the
//! attempt that it answers. A notice answers none.

use crate::net::buffer::Input;
use crate::protocol::link::{Malformed, NodeFrame, Notice, ReplyHeader, ReplyStatus};
use crate::proxy::ids::AttemptId;
use crate::proxy::pool::link_protocol::{NodeRefusal, RepliesRead, ReplySink};
use crate::proxy::request::{Attempt, AttemptPurpose, RequestFailure};

/// Reads one batch of frames, and sums up what the link must know of them.
#[derive(Default)]
pub struct FrameReader {
    answered: u32,
    refusals: u32,
    answered_until: u64,
    probed_bytes: usize,
}

impl FrameReader {
    /// Uses up every whole frame in `input`.
    #[inline]
    pub fn read(
        &mut self,
        input: &mut Input,
        sink: &mut impl ReplySink,
    ) -> Result<RepliesRead, Malformed> {
        let wanted = loop {
            let Some(header) = input.bytes().first_chunk() else {
                break 0;
            };
            let frame = NodeFrame::decode(header)?;
            let size = ReplyHeader::SIZE + frame.length();
            if input.bytes().len() < size {
                break size;
            }
            input.advance(ReplyHeader::SIZE);
            match frame {
                NodeFrame::Reply(header) => self.dispatch(header, input, sink)?,
                NodeFrame::Notice { kind, .. } => {
                    sink.notified(Notice::decode(kind, &input.bytes()[..frame.length()])?);
                    input.advance(frame.length());
                }
            }
        };
        Ok(RepliesRead {
            answered: self.answered,
            wanted,
        })
    }

    /// Acts on one reply, and uses up its payload, which is at the front of `input`.
    #[inline]
    fn dispatch(
        &mut self,
        header: ReplyHeader,
        input: &mut Input,
        sink: &mut impl ReplySink,
    ) -> Result<(), Malformed> {
        let id = AttemptId::new(header.id as usize);
        let length = header.length as usize;
        let payload = &input.bytes()[..length];
        match header.status {
            ReplyStatus::Done | ReplyStatus::Missed | ReplyStatus::Declined => {
                // The sink uses up this payload, because it may keep it without copying.
                self.count(sink.answered(id, header.status, length, input)?);
                return Ok(());
            }
            ReplyStatus::Unknown => self.count(sink.failed(id, RequestFailure::OutcomeUnknown)?),
            ReplyStatus::NotMine => self.refuse(id, NodeRefusal::NotMine(payload), sink)?,
            ReplyStatus::Unavailable => self.refuse(id, NodeRefusal::Unavailable, sink)?,
            ReplyStatus::Behind => self.refuse(id, NodeRefusal::Behind, sink)?,
            ReplyStatus::TooBig => {
                let length = payload.try_into().map_or(0, u32::from_le_bytes);
                self.refuse(id, NodeRefusal::TooBig { length }, sink)?;
            }
        }
        input.advance(length);
        Ok(())
    }

    #[cold]
    fn refuse(
        &mut self,
        id: AttemptId,
        refusal: NodeRefusal<'_>,
        sink: &mut impl ReplySink,
    ) -> Result<(), Malformed> {
        self.refusals += 1;
        self.count(sink.refused(id, refusal)?);
        Ok(())
    }

    #[inline]
    fn count(&mut self, ended: Attempt) {
        self.answered += 1;
        self.answered_until = self.answered_until.max(ended.frame_end);
        if let AttemptPurpose::ProbedWrite { bytes } = ended.purpose {
            self.probed_bytes += bytes as usize;
        }
    }

    pub(super) fn refusals(&self) -> u32 {
        self.refusals
    }

    /// The greatest [`Attempt::frame_end`] of the attempts that were answered.
    pub(super) fn answered_until(&self) -> u64 {
        self.answered_until
    }

    /// The size of the answered writes that had waited for a probe.
    pub(super) fn probed_bytes(&self) -> usize {
        self.probed_bytes
    }
}
