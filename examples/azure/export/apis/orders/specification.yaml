openapi: 3.0.1
info: {title: Orders, version: "1"}
paths:
  /{id}:
    get:
      operationId: get-order
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
      responses:
        "200": {description: The order}
