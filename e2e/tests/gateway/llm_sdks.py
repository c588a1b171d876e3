"""Calls a gateway with each provider's own SDK, and prints the tokens that each was told of."""

import sys

import anthropic
import openai
from google import genai

GATEWAY = sys.argv[1]
MESSAGES = [{"role": "user", "content": "Hello there"}]
REPLY = "You said: Hello there"


def refusal(call, kind):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError("it was admitted")


def spend(call, kind):
    """Calls until the budget is spent. Returns the tokens, and the refusal."""
    tokens = 0
    for _ in range(20):
        try:
            tokens += call()
        except kind as error:
            return tokens, error
    raise AssertionError("the budget did not end")


def try_openai():
    def client(key):
        return openai.OpenAI(api_key=key, base_url=f"{GATEWAY}/openai/v1")

    def whole(own=None):
        reply = (own or good).chat.completions.create(model="m", messages=MESSAGES)
        assert reply.choices[0].message.content == REPLY
        return reply.usage.total_tokens

    good = client("openai-key-1")
    tokens = 2 * whole()
    chunks = good.chat.completions.create(model="m", messages=MESSAGES, stream=True)
    # This fails on a chunk that has only usage.
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == REPLY
    *_, last = good.responses.create(model="m", input="Hello there", stream=True)
    tokens += last.response.usage.total_tokens
    tokens += good.responses.create(model="m", input="Hello there").usage.total_tokens
    tokens += good.embeddings.create(model="m", input="Hello there").usage.total_tokens
    wrong = refusal(lambda: whole(client("wrong")), openai.AuthenticationError)
    assert wrong.code == "invalid_api_key", wrong
    more, spent = spend(whole, openai.PermissionDeniedError)
    assert spent.code == spent.type == "insufficient_quota", spent
    return tokens + more


def try_anthropic():
    def client(key):
        return anthropic.Anthropic(api_key=key, base_url=f"{GATEWAY}/anthropic")

    def used(message):
        assert message.content[0].text == REPLY
        return message.usage.input_tokens + message.usage.output_tokens

    def whole(own=None):
        return used((own or good).messages.create(model="m", max_tokens=9, messages=MESSAGES))

    good = client("anthropic-key-1")
    with good.messages.stream(model="m", max_tokens=9, messages=MESSAGES) as stream:
        tokens = used(stream.get_final_message())
    wrong = refusal(lambda: whole(client("wrong")), anthropic.AuthenticationError)
    assert wrong.body["error"]["type"] == "authentication_error", wrong
    more, spent = spend(whole, anthropic.PermissionDeniedError)
    assert spent.body["error"]["type"] == "insufficient_quota", spent
    return tokens + more


def try_gemini():
    def client(key):
        options = {"base_url": f"{GATEWAY}/gemini"}
        return genai.Client(vertexai=False, api_key=key, http_options=options)

    def whole(own=None):
        reply = (own or good).models.generate_content(model="m", contents="Hello there")
        assert reply.text == REPLY
        return reply.usage_metadata.total_token_count

    good = client("gemini-key-1")
    chunks = list(good.models.generate_content_stream(model="m", contents="Hello there"))
    assert "".join(chunk.text for chunk in chunks) == REPLY
    wrong = refusal(lambda: whole(client("wrong")), genai.errors.ClientError)
    assert (wrong.code, wrong.status) == (401, "UNAUTHENTICATED"), wrong
    more, spent = spend(whole, genai.errors.ClientError)
    assert (spent.code, spent.status) == (403, "RESOURCE_EXHAUSTED"), spent
    return chunks[-1].usage_metadata.total_token_count + more


print("openai", try_openai())
print("anthropic", try_anthropic())
print("gemini", try_gemini())
