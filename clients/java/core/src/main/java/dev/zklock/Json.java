package dev.zklock;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.regex.Pattern;

/** As much JSON as the socket needs. What is malformed throws {@link IllegalArgumentException}. */
final class Json {
  /**
   * Only other contenders' data lies deeper. It is skipped without recursion, so it cannot overflow
   * the stack.
   */
  private static final int DEEPEST = 5;

  private static final Pattern LITERAL =
      Pattern.compile("true|false|null|-?\\d+(\\.\\d+)?([eE][-+]?\\d+)?");

  private final String text;
  private int position;

  private Json(String text) {
    this.text = text;
  }

  /** Gives a map, a list, null, or a string. Numbers and booleans are given as they are written. */
  static Object parse(String text) {
    Json json = new Json(text);
    Object value = json.value(0);
    json.skipSpace();
    if (json.position < text.length()) {
      throw json.malformed();
    }
    return value;
  }

  /** Gives null if there is no such field. */
  static String field(Object object, String name) {
    return object instanceof Map<?, ?> map && map.get(name) instanceof String value ? value : null;
  }

  static List<?> list(Object object, String name) {
    return object instanceof Map<?, ?> map && map.get(name) instanceof List<?> value
        ? value
        : List.of();
  }

  /** Escapes surrogates too. Encoding would turn a lone one into "?", and so two keys into one. */
  static String quote(String value) {
    StringBuilder quoted = new StringBuilder("\"");
    for (char c : value.toCharArray()) {
      if (c < ' ' || c == '"' || c == '\\' || Character.isSurrogate(c)) {
        quoted.append("\\u").append(HexFormat.of().toHexDigits(c));
      } else {
        quoted.append(c);
      }
    }
    return quoted.append('"').toString();
  }

  private Object value(int depth) {
    if (accept('"')) {
      return restOfString();
    }
    if (depth >= DEEPEST && (accept('{') || accept('['))) {
      skipRestOfContainer();
      return null;
    }
    if (accept('{')) {
      return restOfObject(depth + 1);
    }
    if (accept('[')) {
      return restOfArray(depth + 1);
    }
    return literal();
  }

  private Map<String, Object> restOfObject(int depth) {
    Map<String, Object> fields = new HashMap<>();
    if (!accept('}')) {
      do {
        expect('"');
        String name = restOfString();
        expect(':');
        fields.put(name, value(depth));
      } while (accept(','));
      expect('}');
    }
    return fields;
  }

  private List<Object> restOfArray(int depth) {
    List<Object> items = new ArrayList<>();
    if (!accept(']')) {
      do {
        items.add(value(depth));
      } while (accept(','));
      expect(']');
    }
    return items;
  }

  private void skipRestOfContainer() {
    int open = 1;
    while (open > 0) {
      char c = next();
      if (c == '"') {
        restOfString();
      } else if (c == '{' || c == '[') {
        open++;
      } else if (c == '}' || c == ']') {
        open--;
      }
    }
  }

  private String restOfString() {
    StringBuilder value = new StringBuilder();
    for (char c = next(); c != '"'; c = next()) {
      value.append(c == '\\' ? escaped() : c);
    }
    return value.toString();
  }

  private char escaped() {
    char c = next();
    return switch (c) {
      case '"', '\\', '/' -> c;
      case 'b' -> '\b';
      case 'f' -> '\f';
      case 'n' -> '\n';
      case 'r' -> '\r';
      case 't' -> '\t';
      case 'u' ->
          (char) HexFormat.fromHexDigits(new String(new char[] {next(), next(), next(), next()}));
      default -> throw malformed();
    };
  }

  private String literal() {
    int start = position;
    while (position < text.length() && ",]} \t\r\n".indexOf(text.charAt(position)) < 0) {
      position++;
    }
    String word = text.substring(start, position);
    if (!LITERAL.matcher(word).matches()) {
      position = start;
      throw malformed();
    }
    return word.equals("null") ? null : word;
  }

  private char next() {
    if (position == text.length()) {
      throw malformed();
    }
    return text.charAt(position++);
  }

  private boolean accept(char wanted) {
    skipSpace();
    if (position == text.length() || text.charAt(position) != wanted) {
      return false;
    }
    position++;
    return true;
  }

  private void expect(char wanted) {
    if (!accept(wanted)) {
      throw malformed();
    }
  }

  private void skipSpace() {
    while (position < text.length() && " \t\r\n".indexOf(text.charAt(position)) >= 0) {
      position++;
    }
  }

  private IllegalArgumentException malformed() {
    return new IllegalArgumentException("malformed JSON at offset " + position);
  }
}
