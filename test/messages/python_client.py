"""Finishes a turn with the official Python SDK, and prints the calls of each response and the last text."""

import json
import sys

import anthropic

url, way, request = sys.argv[1:]
client = anthropic.Anthropic(base_url=url, api_key="client-key", max_retries=0)
params = json.loads(request)


def send():
    if way == "create":
        return client.messages.create(**params)
    with client.messages.stream(**params) as stream:
        return stream.get_final_message()


pauses = []
while (response := send()).stop_reason == "tool_use":
    calls = [block for block in response.content if block.type == "tool_use"]
    pauses.append([call.input["key"] for call in calls])
    results = [{"type": "tool_result", "tool_use_id": call.id, "content": call.input["key"].upper()} for call in calls]
    params["container"] = response.container.id
    params["messages"] += [{"role": "assistant", "content": response.content}, {"role": "user", "content": results}]

print(json.dumps({"pauses": pauses, "text": response.content[-1].text}))
