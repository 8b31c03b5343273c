"""What a call can raise."""

import re


class ToolError(Exception):
    """A tool failed. The message is the tool's own."""

    __module__ = "builtins"


class InvalidToolInput(ToolError):
    """The arguments do not fit the tool, so it was not called."""

    __module__ = "builtins"


class ToolNotAllowed(ToolError):
    """This run may not call the tool."""

    __module__ = "builtins"


_REFUSALS = {"invalid_tool_input": InvalidToolInput, "tool_not_allowed": ToolNotAllowed}
_CALL_TIMEOUT = re.compile(r"Calling tool \['[^']*'\] timed out\.")


def call_error(status: str, tool: str, message: str) -> Exception:
    if status == "timeout":
        return TimeoutError(f"Calling tool ['{tool}'] timed out.")
    if status in _REFUSALS:
        return _REFUSALS[status](message if message.startswith(f"{status}:") else f"{status}: {message}")
    return ToolError(message)


def as_call_timeout(error: BaseException) -> TimeoutError | None:
    """The call timeout that this is, or that a task group made it from. asyncio copies errors, so the text decides."""
    if isinstance(error, BaseExceptionGroup):
        timeouts = [as_call_timeout(each) for each in error.exceptions]
        return timeouts[0] if all(timeouts) else None
    return error if type(error) is TimeoutError and _CALL_TIMEOUT.fullmatch(str(error)) else None
