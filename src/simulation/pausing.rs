//! Pauses simulated processes, which turmoil cannot do. Every task knows the process that spawned
//! it, and is not polled while that process is paused.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use super::crashing::{MainTaskGuard, OrderedTask};

/// Some of the tasks of the process on one machine.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TaskGroup {
    machine: usize,
    scope: Scope,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    WholeProcess,
    /// The tasks that answer other nodes' connections.
    Inbound,
}

thread_local! {
    /// The group of the task that is being polled. The tasks that it spawns inherit the group.
    static CURRENT: Cell<Option<TaskGroup>> = const { Cell::new(None) };
    /// The paused groups, each with the tasks to wake when it resumes.
    static PAUSED: RefCell<BTreeMap<TaskGroup, Vec<Waker>>> = RefCell::default();
}

impl TaskGroup {
    fn whole_process(machine: usize) -> Self {
        let scope = Scope::WholeProcess;
        Self { machine, scope }
    }

    fn inbound(machine: usize) -> Self {
        let scope = Scope::Inbound;
        Self { machine, scope }
    }

    fn pause(self) {
        PAUSED.with_borrow_mut(|paused| {
            paused.entry(self).or_default();
        });
    }

    fn resume(self) {
        let waiting = PAUSED.with_borrow_mut(|paused| paused.remove(&self));
        for task in waiting.unwrap_or_default() {
            task.wake();
        }
    }

    /// Returns whether a task of this group must wait. If so, it is woken when it may go on.
    fn must_wait(self, task: &Waker) -> bool {
        PAUSED.with_borrow_mut(|paused| {
            for group in [Self::whole_process(self.machine), self] {
                if let Some(waiting) = paused.get_mut(&group) {
                    waiting.push(task.clone());
                    return true;
                }
            }
            false
        })
    }
}

/// Pauses a process as SIGSTOP does: its clock runs on, and its sockets stay open.
pub(super) fn pause(machine: usize) {
    TaskGroup::whole_process(machine).pause();
}

/// Keeps a node from answering other nodes, as a firewall on its port would. The connections that
/// the node makes still work.
pub(super) fn block_port(machine: usize) {
    TaskGroup::inbound(machine).pause();
}

/// Ends both a pause and a blocked port.
pub(super) fn resume(machine: usize) {
    TaskGroup::whole_process(machine).resume();
    TaskGroup::inbound(machine).resume();
}

pub(super) fn is_paused(machine: usize) -> bool {
    PAUSED.with_borrow(|paused| paused.contains_key(&TaskGroup::whole_process(machine)))
}

/// The machine whose task is being polled.
pub(super) fn current_machine() -> Option<usize> {
    CURRENT.get().map(|group| group.machine)
}

pub(super) fn reset() {
    PAUSED.take();
}

/// Runs the main task of a machine's process.
pub(super) fn as_process<T>(
    machine: usize,
    main: impl Future<Output = T>,
) -> impl Future<Output = T> {
    in_group(Some(TaskGroup::whole_process(machine)), async {
        let _guard = MainTaskGuard;
        main.await
    })
}

/// Makes a task pause with the task that spawns it.
pub fn pausable<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
    OrderedTask::new(in_group(CURRENT.get(), task))
}

/// Makes a node's accept loop, and every task that it spawns, pause while the port is blocked.
pub fn blockable<T>(accepting: impl Future<Output = T>) -> impl Future<Output = T> {
    in_group(current_machine().map(TaskGroup::inbound), accepting)
}

async fn in_group<T>(group: Option<TaskGroup>, task: impl Future<Output = T>) -> T {
    let mut task = Box::pin(task);
    poll_fn(|context| {
        if group.is_some_and(|group| group.must_wait(context.waker())) {
            return Poll::Pending;
        }
        let outer = CURRENT.replace(group);
        let polled = task.as_mut().poll(context);
        CURRENT.set(outer);
        polled
    })
    .await
}
