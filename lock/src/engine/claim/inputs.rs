//! What each stage of a claim makes of what it is told.

use super::context::Context;
use super::join::Progress;
use super::leave::Leave;
use super::objections::Objection;
use super::promises::Promises;
use super::{Claim, ClaimStage, GrantState, Input, RETRY};
use crate::Reason;
use crate::engine::connection::Delivery::{Fired, Reply as Replied};
use crate::engine::protocol::{Reply, RequestId};
use crate::engine::session::Session;

impl Claim {
    pub(super) fn handle_input(&mut self, input: Input, session: &mut Session) {
        let context = &mut Context { connection: &mut session.connection, queues: &mut session.queues };
        match (input, &mut self.stage) {
            (Input::Expired, _) => {
                let why = Reason::SessionExpired.because("ZooKeeper expired the session, and removed its nodes");
                self.end(Objection::Loss(why), context.connection);
                self.promises = Promises::default();
                self.go_outside(context);
            }
            (Input::Disconnected, ClaimStage::Joining(_)) => {
                context.connection.expects_leftovers = true;
                self.go_outside(context);
            }
            (Input::Disconnected, ClaimStage::Queued(node, _)) => node.disconnected(),
            (Input::Disconnected, ClaimStage::Leaving(leave)) => leave.disconnected(),
            (Input::Turn(turn), ClaimStage::Queued(node, _)) => node.handle_turn(turn, context.connection.now),
            (Input::FromZooKeeper(Fired { id, deleted }), ClaimStage::Queued(node, _)) => {
                node.handle_fired(id, deleted)
            }
            (Input::FromZooKeeper(Replied(id, reply)), stage) => match stage {
                ClaimStage::Joining(_) => self.handle_join_reply(id, reply, session),
                ClaimStage::Queued(node, _) => node.handle_reply(id, reply, &self.spec, context),
                ClaimStage::Leaving(leave) => leave.handle_reply(id, reply, context.connection),
                ClaimStage::Outside => {}
            },
            _ => {}
        }
    }

    fn handle_join_reply(&mut self, id: RequestId, reply: Reply, session: &mut Session) {
        let ClaimStage::Joining(join) = std::mem::replace(&mut self.stage, ClaimStage::Outside) else { return };
        let context = &mut Context { connection: &mut session.connection, queues: &mut session.queues };
        self.stage = match join.handle_reply(id, reply, &self.spec, context) {
            Progress::NotYet(join) => ClaimStage::Joining(join),
            Progress::Joined(node) => ClaimStage::Queued(node, GrantState::Waiting),
            Progress::Outdated(nodes) => {
                session.definitions.read_again(&self.spec.lock, &mut session.connection);
                ClaimStage::Leaving(Box::new(Leave::new(nodes)))
            }
            Progress::Failed(problem, nodes) => {
                self.last_problem = Some(problem);
                self.not_before = session.connection.now + RETRY;
                ClaimStage::Leaving(Box::new(Leave::new(nodes)))
            }
        };
    }
}
